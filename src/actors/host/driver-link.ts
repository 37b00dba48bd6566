import type { Message } from '../../protocol/mail.js';
import type { Notification } from '../../tasks/messages.js';
import type { DriverChannel } from '../../worker/driver-channel.js';

/** Whoever schedules what an actor's calls start. */
export abstract class DriverLink {
  /** Whether work is under way that would end if the actor slept. */
  abstract readonly isBusy: boolean;
  /** Passes on what the runner has said. */
  abstract send(message: Message): void;
  /** Resolves once all that was sent would outlast this executor. */
  abstract flushed(): Promise<unknown>;
  abstract close(): Promise<void>;

  settle(item: number, hasSucceeded: boolean): void {
    const head: Notification = { kind: 'settled', hasSucceeded };
    this.send({ head: { ...head, item }, values: [] });
  }
}

/** For an actor that ends with its driver: that driver, by mail. */
export class RemoteDriver extends DriverLink {
  readonly isBusy = false;
  readonly #driverChannel: DriverChannel;
  readonly #reply: (message: Message) => void;

  constructor(driverChannel: DriverChannel, reply: (message: Message) => void) {
    super();
    this.#driverChannel = driverChannel;
    this.#reply = reply;
  }

  send(message: Message): void {
    this.#driverChannel.send(message);
    if (message.head.ask !== undefined) this.#driverChannel.listen(this.#reply);
  }

  flushed(): Promise<unknown> {
    return this.#driverChannel.flushed();
  }

  async close(): Promise<void> {
    this.#driverChannel.stopListening();
    await this.flushed();
  }
}
