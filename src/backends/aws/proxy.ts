// Sends requests to AWS through the proxy in `HTTPS_PROXY`, which the SDK does not do by itself.

import type { Agent as HttpAgent } from 'node:http';
import { type AgentOptions, Agent as HttpsAgent } from 'node:https';
import { Agent } from 'agent-base';
import { HttpsProxyAgent } from 'https-proxy-agent';
import { getProxyForUrl } from 'proxy-from-env';
import { warnOfTrouble } from '../../common/warnings.js';

/** A proxy cannot reach an emulator on this machine. */
const THIS_MACHINE = /^(localhost|127\.[\d.]+|\[?::1\]?|(.+\.)?localhost\.localstack\.cloud)$/;

let hasWarned = false;

/** The proxy's address, if one is set. Without a scheme it is plain HTTP, as other tools take it. */
export function proxyUrl(env: NodeJS.ProcessEnv): URL | undefined {
  const text = env.https_proxy || env.HTTPS_PROXY;
  if (!text) return undefined;
  const address = text.includes('://') ? text : `http://${text}`;
  if (/^https?:/i.test(address) && URL.canParse(address)) return new URL(address);
  // The address is not shown, as it may hold a password.
  if (!hasWarned)
    warnOfTrouble('HTTPS_PROXY is not an http:// or https:// address, so fanray connects to AWS without a proxy.');
  hasWarned = true;
  return undefined;
}

export function usesProxy(host: string, port: number): boolean {
  // As in AWS's own tools, a domain in `NO_PROXY` also stands for the hosts under it.
  const domains = host.split('.').map((_, at, labels) => labels.slice(at).join('.'));
  const isProxied = (name: string): boolean =>
    getProxyForUrl({ protocol: 'https:', host: name, port: String(port) } as never) !== '';
  return !THIS_MACHINE.test(host) && domains.every(isProxied);
}

/** Chooses for each request, because `NO_PROXY` may name some of AWS's hosts and not others. */
export class ProxyOrDirectAgent extends Agent {
  readonly #direct: HttpAgent;
  readonly #proxied: HttpAgent;

  constructor(proxy: URL, options: AgentOptions) {
    super(options);
    this.#direct = new HttpsAgent(options);
    this.#proxied = new HttpsProxyAgent(proxy, options);
  }

  connect(_: unknown, { host = '', port }: { host?: string; port: number }): HttpAgent {
    return usesProxy(host, port) ? this.#proxied : this.#direct;
  }

  override destroy(): void {
    this.#direct.destroy();
    this.#proxied.destroy();
    super.destroy();
  }
}
