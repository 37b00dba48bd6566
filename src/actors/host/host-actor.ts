import { deleteUnder } from '../../backends/ports.js';
import { retrier } from '../../backends/retrying.js';
import { homePrefix, isDetached, leaseKey } from '../../protocol/actors.js';
import { newId } from '../../protocol/addresses.js';
import { describeThrown } from '../../protocol/errors.js';
import type { ActorEvent } from '../../protocol/events.js';
import { DamagedData, PROTOCOL_VERSION } from '../../protocol/version.js';
import { watchDriver } from '../../worker/heartbeat.js';
import { fetchDefinition } from '../store/definition.js';
import { fetchState, readLease } from '../store/lease.js';
import { findPackets } from '../store/mailbox.js';
import { destroy } from '../store/registry.js';
import { ActivationHost, type ActivationHostParts } from './activation-host.js';
import { LeaseHolder } from './lease-holder.js';

export type ActorHost = ActivationHostParts['host'] & {
  /** Whether an executor that this one invokes would outlive it. */
  canWakeItself: boolean;
};

/** The whole life of an actor's event: claims the lease, works until it is idle or time is short, and gives that up. */
export async function hostActor(event: ActorEvent, host: ActorHost): Promise<void> {
  const { actor, index } = event;
  const startedAt = host.clock.now();
  const before = await readLease(host.records, actor, index);
  if (before.status === 'dead' || before.owner !== event.from) return;
  const leaseHolder = new LeaseHolder(event, host, before);
  const isTakeover = before.status === 'awake';
  const { restarts, losses } = before.lease;
  const counted = isTakeover ? { restarts: restarts + 1, losses: losses + 1 } : {};
  if (!(await leaseHolder.write({ ...counted, problem: undefined }))) return afterLoss(leaseHolder, event, host);

  const ending = await work({ event, host, leaseHolder, startedAt, isTakeover }).then(
    () => undefined,
    (error: unknown) => ({ error }),
  );
  if (ending !== undefined) {
    const text = describeThrown(ending.error instanceof Error ? ending.error.message : ending.error).slice(0, 4000);
    // The driver that an actor ends with can upload its code again. What any other has lost is gone.
    if (ending.error instanceof DamagedData && isDetached(actor)) await leaseHolder.write({ reason: text }, 'dead');
    else await leaseHolder.write({ problem: text }, 'asleep');
  }
  if (host.driverGone?.aborted && event.driver === actor.driver)
    await destroy(host, actor, 'its driver has ended', 'ended');
  else if (leaseHolder.isLost) await afterLoss(leaseHolder, event, host);
  else if (ending === undefined && leaseHolder.status === 'asleep' && host.canWakeItself && isDetached(actor))
    await handOver(leaseHolder, event, host);
}

async function work(parts: Omit<ActivationHostParts, 'definition' | 'state'>): Promise<void> {
  const { event, host, leaseHolder } = parts;
  const { blobs, records, clock, driverGone } = host;
  const { actor, index, driver, beatMs } = event;
  if (event.protocol !== PROTOCOL_VERSION)
    throw new Error('the stack was redeployed with another version of fanray. Run the script again');
  const [definition, state] = await Promise.all([fetchDefinition(blobs, actor), fetchState(blobs, leaseHolder.lease)]);
  const activation = new ActivationHost({ ...parts, definition, state });
  const { partition } = leaseKey(actor, index);
  const unwatchRows = records.watch?.((key) => {
    if (key.partition !== partition) return;
    if (key.sort === 'lease') leaseHolder.beat();
    else void activation.reader.look();
  });
  const onGone = (): void =>
    isDetached(actor) ? activation.deactivation.orphan() : activation.fail(new Error('its driver had gone quiet'));
  const isWatched = driverGone === undefined && driver !== undefined && !isDetached(actor);
  const unwatchDriver = isWatched ? watchDriver({ driver, beatMs }, records, clock, onGone) : undefined;
  driverGone?.addEventListener('abort', onGone);
  if (driverGone?.aborted) onGone();
  void leaseHolder.lost.then(() => activation.fail(new Error('its lease was lost')));
  try {
    await activation.run();
  } finally {
    unwatchRows?.();
    unwatchDriver?.();
    driverGone?.removeEventListener('abort', onGone);
  }
}

async function afterLoss(leaseHolder: LeaseHolder, { actor }: ActorEvent, host: ActorHost): Promise<void> {
  const how = await leaseHolder.lost;
  if ('error' in how) throw how.error;
  if (how.view.status !== 'dead' || how.view.owner !== '-') return;
  // It was killed, and may have stored state after its killer had cleared up.
  await deleteUnder(host.blobs, homePrefix(actor));
}

/** Calls that are left must not depend on their callers, who may have gone. Those write first and then look, as this does. */
async function handOver(leaseHolder: LeaseHolder, event: ActorEvent, host: ActorHost): Promise<void> {
  const { read, open } = leaseHolder.lease;
  if (open === undefined && (await findPackets(host, event, [read]))[0] === undefined) return;
  const attempt = { run: { id: newId(host.clock.date()), partitions: 1 }, number: 0 };
  const next = { ...event, attempt, from: leaseHolder.owner, driver: undefined };
  const backend = host.openBackend();
  const retry = retrier(host.clock, { isProven: true });
  await retry(() => backend.invoker.invoke(next, { memoryMb: event.actor.memoryMb })).finally(() => backend.close());
}
