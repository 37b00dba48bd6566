import { getOrInsert } from '../../src/common/collections.js';
import type { Time } from '../../test/simulation/time.js';
import { PARAMETERS, type Place } from './parameters.js';

interface Connections {
  open: number;
  idle: number;
  waiting: (() => void)[];
}

/** The network between the driver and AWS. All requests share its way up, and each takes a connection to its service. */
export class Link {
  readonly #time: Time;
  readonly #place: Place;
  readonly #services = new Map<string, Connections>();
  #freeAt = 0;

  constructor(time: Time, place: Place) {
    this.#time = time;
    this.#place = place;
  }

  /** `serve` is called when the request has arrived, and the reply then takes its way back. */
  async carry<T>(service: string, bodyBytes: number, serve: () => Promise<T>): Promise<T> {
    const { roundTripMs, upMbit } = this.#place;
    const connections = getOrInsert(this.#services, service, () => ({ open: 0, idle: 0, waiting: [] }));
    await this.#connect(connections);
    this.#freeAt =
      Math.max(this.#freeAt, this.#time.now) + (8 * (bodyBytes + PARAMETERS.headerBytes)) / (1000 * upMbit);
    await this.#sleep(this.#freeAt - this.#time.now + roundTripMs / 2);
    const reply = await serve();
    await this.#sleep(roundTripMs / 2);
    const next = connections.waiting.shift();
    if (next === undefined) connections.idle++;
    else next();
    return reply;
  }

  async #connect(connections: Connections): Promise<void> {
    if (connections.idle > 0) connections.idle--;
    else if (connections.open === PARAMETERS.connections) await new Promise<void>((go) => connections.waiting.push(go));
    else {
      connections.open++;
      // TCP and TLS each take one round trip.
      await this.#sleep(2 * this.#place.roundTripMs);
    }
  }

  #sleep(ms: number): Promise<void> {
    return new Promise((resolve) => this.#time.after(ms, resolve));
  }
}
