// What keeps an emulated stack, and those who use it, on this machine.

import { once } from 'node:events';
import type { Server } from 'node:http';
import { type AddressInfo, createServer } from 'node:net';

export const HOST = '127.0.0.1';

/** Variables that keep the SDK and the framework away from real accounts, the metadata service and telemetry. */
export const DUMMY_AWS = {
  AWS_ACCESS_KEY_ID: 'test',
  AWS_SECRET_ACCESS_KEY: 'test',
  AWS_REGION: 'us-east-1',
  AWS_EC2_METADATA_DISABLED: 'true',
  // A profile may say to ignore the variables that name the emulators.
  AWS_IGNORE_CONFIGURED_ENDPOINT_URLS: 'false',
  AWS_SDK_JS_NODE_VERSION_SUPPORT_WARNING_DISABLED: 'true',
  SLS_TELEMETRY_DISABLED: '1',
};

export interface Stoppable {
  stop(): Promise<void>;
}

/** A stack on this machine. `env` is what a script needs to use it. */
export interface LocalStack extends Stoppable {
  env: Record<string, string>;
}

/** This process's environment with `variables`, and with nothing left that could lead to a real account. */
export function environmentWith(variables: Record<string, string | undefined>): NodeJS.ProcessEnv {
  const others = Object.entries(process.env).filter(([name]) => !/^(AWS_|FANRAY_STACK$)/.test(name));
  return { ...Object.fromEntries(others), ...variables };
}

export async function freePort(): Promise<number> {
  const server = createServer().listen(0, HOST);
  await once(server, 'listening');
  const { port } = server.address() as AddressInfo;
  await new Promise((resolve) => server.close(resolve));
  return port;
}

export async function closeServer(server: Server): Promise<void> {
  server.closeAllConnections();
  await new Promise((resolve) => server.close(resolve));
}
