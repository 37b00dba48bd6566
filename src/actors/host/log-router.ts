import type { Clock } from '../../protocol/clock.js';
import type { ActorEvent } from '../../protocol/events.js';
import type { OutputFd, Printed } from '../../protocol/printed.js';
import { LogBuffer } from '../../worker/log-buffer.js';
import type { QueuedCall } from './call-queue.js';
import type { Committer } from './committer.js';

/** Sends what an actor prints to the driver whose call printed it, and the rest to the one that woke it. */
export class LogRouter {
  readonly #event: ActorEvent;
  readonly #committer: Committer;
  readonly #logBuffer: LogBuffer;
  /** The calls that have printed since the last flush, by serial. */
  readonly #calls = new Map<number | undefined, QueuedCall>();

  constructor(event: ActorEvent, clock: Clock, committer: Committer) {
    this.#event = event;
    this.#committer = committer;
    this.#logBuffer = new LogBuffer(clock, event.mailMs.spacing, (printed) => this.#send(printed));
  }

  add(fd: OutputFd, call: QueuedCall | undefined, bytes: Buffer): void {
    if (call !== undefined) this.#calls.set(call.serial, call);
    this.#logBuffer.add(fd, call?.serial, bytes);
  }

  /** A call is about to be given its outcome. */
  flush(): void {
    this.#logBuffer.flush();
    this.#calls.clear();
  }

  close(): void {
    this.#logBuffer.close();
  }

  #send({ lines, dropped }: Printed): void {
    const driverOf = (serial: number | undefined): string | undefined =>
      this.#calls.get(serial)?.caller ?? this.#event.driver;
    const drivers = new Set(lines.length > 0 ? lines.map(({ item }) => driverOf(item)) : [this.#event.driver]);
    for (const driver of drivers) {
      const own = lines.filter(({ item }) => driverOf(item) === driver);
      const methods = Object.fromEntries(own.map(({ item }) => [item, this.#calls.get(item)?.method]));
      if (driver !== undefined) this.#committer.tell(driver, { kind: 'printed', lines: own, dropped, methods });
    }
  }
}
