import type { Message } from '../../protocol/mail.js';
import { readEntry } from '../../protocol/values/entries.js';
import type { RunnerContext } from '../../worker/runner-context.js';
import type { Failed, Notification, Requests } from '../messages.js';

/** A runner's line to the driver, in the words of tasks. */
export class Channel {
  readonly runnerContext: RunnerContext;

  constructor(runnerContext: RunnerContext) {
    this.runnerContext = runnerContext;
  }

  say(notification: Notification & { item?: number }, ...values: Buffer[]): void {
    this.runnerContext.say(notification, values);
  }

  /** Says what needs no saying once the job is over. */
  mention(notification: Notification, ...values: Buffer[]): void {
    if (this.runnerContext.isInJob) this.runnerContext.say(notification, values);
  }

  /** Rejects with the driver's error if the reply is one. */
  async ask<Kind extends keyof Requests>(kind: Kind, request: Requests[Kind][0]): Promise<Message<Requests[Kind][1]>> {
    const reply = await this.runnerContext.ask<Requests[Kind][1] & Partial<Failed>>({ ...request, kind });
    if (reply.head.hasFailed) throw readEntry(reply.values[0] as Buffer, 0);
    return reply;
  }
}
