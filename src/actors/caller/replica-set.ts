import { describeActor, isDetached, type Registration } from '../../protocol/actors.js';
import { SerializationError } from '../../protocol/errors.js';
import type { Task } from '../../tasks/driver/task.js';
import type { MethodCall } from '../client.js';
import { type ClientContext, type KnownActor, ReplicaClient } from './replica-client.js';

/** One actor as a driver knows it: a client for each replica. */
export class ReplicaSet {
  readonly actor: Registration;
  readonly replicas: readonly ReplicaClient[];
  /** What its constructor's arguments and its code lead to, which it may need again at any time. */
  holds: unknown;
  #turn = 0;

  constructor(clientContext: ClientContext, known: KnownActor) {
    this.actor = known.actor;
    this.replicas = Array.from(
      { length: known.actor.replicas },
      (_, index) => new ReplicaClient(clientContext, known, index),
    );
  }

  get isDead(): boolean {
    return this.replicas.every(({ death }) => death !== undefined);
  }

  send(task: Task, invocation: MethodCall): void {
    const { index } = invocation.address;
    const replica = index === undefined ? this.#leastBusy() : this.replicas[index];
    if (replica === undefined) {
      const message = `The ${describeActor(this.actor)} has ${this.replicas.length} replicas, and none with the index ${index}. Take its handle from getActor().`;
      task.finish({ error: new RangeError(message) });
    } else if (isDetached(this.actor) && task.inputs?.some(({ holds }) => holds.length > 0)) {
      task.finish({ error: refsRefused(`The arguments of ${task.name} hold`) });
    } else replica.send(task, invocation);
  }

  /** Among equals they take turns. One that is dead is chosen only if all are. */
  #leastBusy(): ReplicaClient {
    const { replicas } = this;
    const loadOf = ({ death, load }: ReplicaClient): number => (death ? Number.POSITIVE_INFINITY : load);
    let best = replicas[this.#turn] as ReplicaClient;
    for (let step = 1; step < replicas.length; step++) {
      const replica = replicas[(this.#turn + step) % replicas.length] as ReplicaClient;
      if (loadOf(replica) < loadOf(best)) best = replica;
    }
    this.#turn = (best.index + 1) % replicas.length;
    return best;
  }
}

export function refsRefused(subject: string): SerializationError {
  return new SerializationError(
    `${subject} an object ref, which ends with its driver, but the actor outlives drivers. Pass the ref as an ` +
      'argument by itself, or await it first.',
  );
}
