import { once } from 'node:events';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { afterEach, expect, onTestFinished, test, vi } from 'vitest';
import { greet } from '../../src/backends/aws/hello.js';
import { proxyUrl, usesProxy } from '../../src/backends/aws/proxy.js';
import { HOST } from '../../src/emulation/loopback.js';

afterEach(() => void vi.unstubAllEnvs());

test('requests go to the proxy, with its password, and its refusal is explained', async () => {
  const asked = new Set<string>();
  const proxy = createServer().on('connect', ({ url, headers }, socket) => {
    asked.add(`${url} ${atob(headers['proxy-authorization']?.split(' ')[1] ?? '')}`);
    socket.on('error', () => {}).end('HTTP/1.1 407 Proxy Authentication Required\r\nContent-Length: 0\r\n\r\n');
  });
  await once(proxy.listen(0, HOST), 'listening');
  onTestFinished(() => void proxy.close());
  for (const name of ['https_proxy', 'no_proxy', 'NO_PROXY']) vi.stubEnv(name, undefined);
  vi.stubEnv('HTTPS_PROXY', `http://ada:wrong@${HOST}:${(proxy.address() as AddressInfo).port}`);
  // No machine has this name.
  vi.stubEnv('AWS_ENDPOINT_URL_LAMBDA', 'https://lambda.invalid');
  await expect(greet('fanray-dev', {})).rejects.toThrow(/The proxy asks who you are/);
  expect(asked).toEqual(new Set(['lambda.invalid:443 ada:wrong']));
});

test('the hosts in NO_PROXY, and emulators on this machine, are reached directly', () => {
  for (const name of ['https_proxy', 'no_proxy']) vi.stubEnv(name, undefined);
  vi.stubEnv('HTTPS_PROXY', 'proxy.invalid:3128');
  vi.stubEnv('NO_PROXY', 'other.invalid,.s3.invalid');
  const hosts = [
    'lambda.invalid',
    'bucket.s3.invalid',
    'a.other.invalid',
    'localhost',
    '127.0.0.1',
    's3.localhost.localstack.cloud',
  ];
  expect(hosts.filter((host) => usesProxy(host, 443))).toEqual(['lambda.invalid']);
  expect(proxyUrl(process.env)?.href).toBe('http://proxy.invalid:3128/');
});
