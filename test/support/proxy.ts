import { once } from 'node:events';
import { Agent, createServer, type IncomingMessage, request, type ServerResponse } from 'node:http';
import type { AddressInfo } from 'node:net';
import { buffer } from 'node:stream/consumers';
import { closeServer, HOST } from '../../src/emulation/loopback.js';

/** A request, in the words of IAM. */
export interface AwsRequest {
  action: string;
  /** A function's or a table's name, or a bucket's followed by any key. */
  resource: string;
  bytes: number;
  /** One request to delete is seen once for each of its keys. */
  nth: number;
  /** The access key and the region in its signature, as `<key> in <region>`. */
  signer: string;
}

export type Fault =
  | { kind: 'refuse'; status: number; code: string; message?: string }
  /** Cuts the connection, before the request is passed on or after it has taken effect. */
  | { kind: 'reset' | 'reset-after' }
  /** Says nothing at all, or sends the headers and half of the body. */
  | { kind: 'stall' | 'stall-body' }
  | { kind: 'answer'; body: string }
  | { kind: 'duplicate' | 'lose' };

export interface RunningProxy {
  url: string;
  stop(): Promise<void>;
}

/** Stands before one emulator on loopback. `decide` sees each request, and may give it a fault. */
export async function startProxy(
  target: string,
  decide: (request: AwsRequest) => Fault | undefined,
): Promise<RunningProxy> {
  const agent = new Agent({ keepAlive: true, timeout: 4000 });
  const forward = async ({ method, url, headers }: IncomingMessage, body: Buffer): Promise<IncomingMessage> => {
    const { expect: _, ...passed } = headers;
    return (await once(request(target + url, { method, headers: passed, agent }).end(body), 'response'))[0];
  };

  async function serve(incoming: IncomingMessage, outgoing: ServerResponse): Promise<unknown> {
    const body = await buffer(incoming);
    const fault = describe(incoming, body).map(decide)[0];
    if (fault?.kind === 'stall') return;
    if (fault?.kind === 'reset') return outgoing.destroy();
    if (fault?.kind === 'lose') return outgoing.writeHead(202).end();
    if (fault?.kind === 'answer') return outgoing.end(fault.body);
    if (fault?.kind === 'refuse') return refuse(incoming, outgoing, fault);
    if (fault?.kind === 'duplicate') (await forward(incoming, body)).resume();
    const reply = await forward(incoming, body);
    const content = await buffer(reply);
    if (fault?.kind === 'reset-after') return outgoing.destroy();
    outgoing.writeHead(reply.statusCode as number, reply.headers);
    return fault?.kind === 'stall-body'
      ? outgoing.write(content.subarray(0, content.length / 2))
      : outgoing.end(content);
  }

  const server = createServer((incoming, outgoing) => void serve(incoming, outgoing).catch(() => outgoing.destroy()));
  // A request on a connection that is just being closed as idle would be counted by its sender, and never seen here.
  server.keepAliveTimeout = 0;
  await once(server.listen(0, HOST).unref(), 'listening');
  return {
    url: `http://${HOST}:${(server.address() as AddressInfo).port}`,
    async stop() {
      agent.destroy();
      await closeServer(server);
    },
  };
}

function refuse(incoming: IncomingMessage, outgoing: ServerResponse, fault: Fault & { kind: 'refuse' }): void {
  const { status, code, message = 'injected' } = fault;
  if (/\/s3\/aws4_request/.test(incoming.headers.authorization ?? '')) {
    outgoing.writeHead(status).end(`<Error><Code>${code}</Code><Message>${message}</Message></Error>`);
  } else outgoing.writeHead(status, { 'x-amzn-errortype': code }).end(JSON.stringify({ __type: code, message }));
}

/** One request may need a permission on several resources. */
function describe({ method, url = '', headers }: IncomingMessage, body: Buffer): AwsRequest[] {
  const { pathname, searchParams } = new URL(url, 'http://proxy');
  const [key, , region] = /Credential=([^,]+)/.exec(headers.authorization ?? '')?.[1]?.split('/') ?? [];
  const on = (action: string, ...resources: string[]): AwsRequest[] =>
    resources.map((resource, nth) => ({ action, resource, bytes: body.length, nth, signer: `${key} in ${region}` }));
  const operation = String(headers['x-amz-target'] ?? '').split('.')[1];
  if (operation !== undefined) {
    const { TableName, RequestItems } = JSON.parse(body.toString());
    return on(`dynamodb:${operation}`, ...(TableName ? [TableName] : Object.keys(RequestItems ?? { '*': 0 })));
  }
  if (/\/lambda\/aws4_request/.test(headers.authorization ?? '')) {
    const name = /functions\/([^/]+)\/invocations/.exec(pathname)?.[1];
    return name
      ? on('lambda:InvokeFunction', name)
      : on(/account-settings/.test(pathname) ? 'lambda:GetAccountSettings' : `lambda:${pathname}`, '*');
  }
  const path = decodeURIComponent(pathname.slice(1)).replace(/\/$/, '');
  if (searchParams.has('delete')) {
    return on(
      's3:DeleteObject',
      ...Array.from(body.toString().matchAll(/<Key>(.*?)<\/Key>/g), ([, key]) => `${path}/${key}`),
    );
  }
  if (method === 'GET' || method === 'HEAD') return on(path.includes('/') ? 's3:GetObject' : 's3:ListBucket', path);
  if (method === 'DELETE')
    return on(searchParams.has('uploadId') ? 's3:AbortMultipartUpload' : 's3:DeleteObject', path);
  return on('s3:PutObject', path);
}
