// A service on loopback that records every call, and refuses some. One port stands for many hosts, each a first part of the path.
import { once } from 'node:events';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Call } from './limit-judge.js';

/** Times are dates. `sentMs` is when the client says that it began the call, in the query's `sent`. */
export interface ServedCall extends Call {
  path: string;
  sentMs: number;
  status: number;
}

export interface Reply {
  status?: number;
  headers?: Record<string, string>;
  /** Text is sent as it is, and anything else as JSON. */
  body?: unknown;
  delayMs?: number;
}

export async function startStrictServer(answer: (call: ServedCall, body: string) => Reply = () => ({})) {
  const calls: ServedCall[] = [];
  const now = (): number => performance.timeOrigin + performance.now();
  const server = createServer(async (request, response) => {
    const { pathname: path, searchParams: query } = new URL(request.url as string, 'http://127.0.0.1');
    const [startMs, host = '', weight] = [now(), path.split('/')[1], Number(query.get('weight') ?? 1)];
    const call = { host, path, weight, startMs, endMs: startMs, sentMs: Number(query.get('sent')), status: 0 };
    calls.push(call);
    const text = Buffer.concat(await request.toArray().catch(() => [])).toString();
    const { status = 200, headers, body = 'ok', delayMs = 0 } = answer(call, text);
    call.status = status;
    // A call whose worker is killed ends there.
    await Promise.race([sleep(delayMs), once(response, 'close')]);
    call.endMs = now();
    response.writeHead(status, {
      'content-type': typeof body === 'string' ? 'text/html' : 'application/json',
      ...headers,
    });
    response.end(typeof body === 'string' ? body : JSON.stringify(body));
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  return {
    url: `http://127.0.0.1:${(server.address() as AddressInfo).port}`,
    calls,
    stop(): void {
      server.close().closeAllConnections();
    },
  };
}

/** Gives a function that says whether one more call fits into a quota for each second of the clock. */
export function quotaOf(perSecond: number): () => boolean {
  let [second, used] = [0, 0];
  return () => {
    if (second !== Math.floor(Date.now() / 1000)) [second, used] = [Math.floor(Date.now() / 1000), 0];
    return ++used <= perSecond;
  };
}

export function completionOf(content: string): object {
  return {
    id: 'one',
    object: 'chat.completion',
    choices: [{ index: 0, message: { role: 'assistant', content }, finish_reason: 'stop' }],
  };
}
