import { PROJECT } from '../../scripts/project.js';
import type { LocalStack } from '../../src/emulation/loopback.js';
import { startOfflineStack } from '../../src/emulation/offline-stack.js';
import { type AwsRequest, type Fault, type RunningProxy, startProxy } from './proxy.js';

export type Decide = (request: AwsRequest & { role: 'driver' | 'executor' }) => Fault | undefined;

export interface ProxiedStack extends LocalStack {
  /** Reaches the emulators with no proxy between. */
  directEnv: Record<string, string>;
}

/** The offline stack, with every request of drivers and executors passing through `decide`. */
export async function startProxiedStack(
  params: Record<string, string | number>,
  decide: Decide,
): Promise<ProxiedStack> {
  const proxies: RunningProxy[] = [];
  const before = async (endpoint: string, role: 'driver' | 'executor'): Promise<string> => {
    const proxy = await startProxy(endpoint, (request) => decide({ ...request, role }));
    proxies.push(proxy);
    return proxy.url;
  };
  const stack = await startOfflineStack(
    { dir: PROJECT, params: Object.entries(params).map((entry) => entry.join('=')) },
    { reroute: (endpoint) => before(endpoint, 'executor') },
  );
  const env = { ...stack.env };
  for (const [name, value] of Object.entries(env))
    if (name.startsWith('AWS_ENDPOINT_URL_')) env[name] = await before(value, 'driver');
  return {
    env,
    directEnv: stack.env,
    async stop() {
      await Promise.all(proxies.map((proxy) => proxy.stop()));
      await stack.stop();
    },
  };
}
