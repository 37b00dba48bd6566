// Lambda's API on loopback: it takes invocations, and throttles them as Lambda does.

import { once } from 'node:events';
import { createServer, type IncomingMessage } from 'node:http';
import type { AddressInfo } from 'node:net';
import { buffer } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';
import { EVENT_AGE_SECONDS, EVENT_RETRY_MS } from '../deploy/parameters.js';
import { closeServer, HOST } from './loopback.js';

/** Runs one invocation to its end. */
export type RunFunction = (name: string, payload: Buffer) => Promise<{ payload: Buffer; isError: boolean }>;

export interface LambdaSettings {
  names: readonly string[];
  /** The most invocations at once, of all the functions together and of each one. */
  accountLimit: number;
  reservedConcurrency: number | undefined;
  /** What Parameter Store has, by name. */
  parameters: ReadonlyMap<string, string>;
  run: RunFunction;
}

export interface RunningLambdaApi {
  url: string;
  isBusy(): boolean;
  stop(): Promise<void>;
}

interface Reply {
  status: number;
  headers?: Record<string, string>;
  body?: string | Buffer;
}

/** Lambda tries a throttled event again after a second, and then waits twice as long each time. */
const RETRY_MS = { first: 1000, longest: 300_000 };

const MAX_PAYLOAD_BYTES = { event: 2 ** 20, request: 6 * 2 ** 20 };

/** It also answers for every service that has no emulator, so that the SDK does not send those requests to AWS. */
export async function startLambdaApi(settings: LambdaSettings): Promise<RunningLambdaApi> {
  const api = new LambdaApi(settings);
  const server = createServer((request, response) => {
    api.answer(request).then(
      ({ status, headers, body }) => response.writeHead(status, headers).end(body),
      () => response.destroy(),
    );
  });
  // Closing an idle connection would race with the next request on it.
  server.keepAliveTimeout = 0;
  await once(server.listen(0, HOST), 'listening');
  return {
    url: `http://${HOST}:${(server.address() as AddressInfo).port}`,
    isBusy: () => api.isBusy,
    async stop() {
      api.isStopped = true;
      await closeServer(server);
    },
  };
}

class LambdaApi {
  isStopped = false;
  readonly #settings: LambdaSettings;
  readonly #running = new Set<{ name: string }>();

  constructor(settings: LambdaSettings) {
    this.#settings = settings;
  }

  get isBusy(): boolean {
    return this.#running.size > 0;
  }

  async answer(request: IncomingMessage): Promise<Reply> {
    const { url = '', headers } = request;
    const { accountLimit, parameters } = this.#settings;
    const body = await buffer(request);
    const name = /^\/2015-03-31\/functions\/([^/]+)\/invocations/.exec(url)?.[1];
    if (name !== undefined) return this.#invoke(name, body, headers['x-amz-invocation-type'] === 'Event');
    if (url.startsWith('/2016-08-19/account-settings'))
      return json({
        AccountLimit: { ConcurrentExecutions: accountLimit, UnreservedConcurrentExecutions: accountLimit },
      });
    if (headers['x-amz-target'] === 'AmazonSSM.GetParameter') {
      const Value = parameters.get(JSON.parse(body.toString()).Name);
      return Value === undefined ? refusal(400, 'ParameterNotFound', '') : json({ Parameter: { Value } });
    }
    const service = /\/([\w-]+)\/aws4_request/.exec(headers.authorization ?? '')?.[1] ?? 'an unknown service';
    return refusal(
      400,
      'NotEmulated',
      `fanray offline does not emulate this request to ${service}. Try fanray localstack.`,
    );
  }

  async #invoke(name: string, payload: Buffer, isEvent: boolean): Promise<Reply> {
    if (!this.#settings.names.includes(name))
      return refusal(404, 'ResourceNotFoundException', `Function not found: ${name}`);
    if (payload.length > MAX_PAYLOAD_BYTES[isEvent ? 'event' : 'request'])
      return refusal(413, 'RequestTooLargeException', 'The payload is larger than Lambda takes.');
    if (isEvent) {
      // Like Lambda, it tells the sender nothing of what becomes of an event.
      this.#deliver(name, payload).catch(() => {});
      return { status: 202 };
    }
    if (!this.#hasRoomFor(name)) return refusal(429, 'TooManyRequestsException', 'Rate Exceeded.');
    const { payload: body, isError } = await this.#run(name, payload);
    return { status: 200, headers: isError ? { 'x-amz-function-error': 'Unhandled' } : {}, body };
  }

  async #deliver(name: string, payload: Buffer, failures = 0): Promise<void> {
    const deadline = performance.now() + 1000 * EVENT_AGE_SECONDS;
    for (let waitMs = RETRY_MS.first; !this.#hasRoomFor(name); waitMs = Math.min(2 * waitMs, RETRY_MS.longest)) {
      await sleep(waitMs, undefined, { ref: false });
      if (this.isStopped || performance.now() > deadline) return;
    }
    const { isError } = await this.#run(name, payload).catch(() => ({ isError: true }));
    if (!isError || failures === EVENT_RETRY_MS.length) return;
    await sleep(EVENT_RETRY_MS[failures], undefined, { ref: false });
    if (!this.isStopped) await this.#deliver(name, payload, failures + 1);
  }

  #hasRoomFor(name: string): boolean {
    const { accountLimit, reservedConcurrency = accountLimit } = this.#settings;
    const own = [...this.#running].filter((invocation) => invocation.name === name);
    return this.#running.size < accountLimit && own.length < reservedConcurrency;
  }

  #run(name: string, payload: Buffer): ReturnType<RunFunction> {
    const invocation = { name };
    this.#running.add(invocation);
    return this.#settings.run(name, payload).finally(() => this.#running.delete(invocation));
  }
}

function json(body: object): Reply {
  return { status: 200, body: JSON.stringify(body) };
}

function refusal(status: number, code: string, message: string): Reply {
  return { status, headers: { 'x-amzn-errortype': code }, body: JSON.stringify({ __type: code, message }) };
}
