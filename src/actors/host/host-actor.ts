// What an executor does with an actor's event: it claims the lease, works until it is idle or time is short, and gives
// the lease up.

import { deleteUnder } from '../../backends/ports.js';
import { retrier } from '../../backends/retrying.js';
import { describeThrown } from '../../common/errors.js';
import { trace } from '../../common/trace.js';
import { homePrefix, isDetached, leaseKey } from '../../protocol/actors.js';
import { driverRowKey, newId } from '../../protocol/addresses.js';
import { DamagedData, PROTOCOL_VERSION } from '../../protocol/blob.js';
import type { ActorEvent } from '../../protocol/events.js';
import { REDEPLOYED, watchDriver } from '../../worker/invocation.js';
import { fetchDefinition } from '../store/definition.js';
import { fetchState, readLease } from '../store/lease.js';
import { findPackets } from '../store/mailbox.js';
import { destroy } from '../store/registry.js';
import { ActivationHost } from './activation-host.js';
import { type ActorHost, LeaseHolder } from './lease-holder.js';

export async function hostActor(event: ActorEvent, host: ActorHost): Promise<void> {
  const { actor, index } = event;
  const startedAt = host.clock.now();
  const before = await readLease(host.records, actor, index);
  if (before.status === 'dead' || before.owner !== event.from) return;
  const holder = new LeaseHolder(event, host, before);
  const isTakeover = before.status === 'awake';
  const { restarts, losses } = before.lease;
  const counted = isTakeover ? { restarts: restarts + 1, losses: losses + 1 } : {};
  if (!(await holder.write({ ...counted, problem: undefined }))) return afterLeaseLost(holder, event, host);

  trace('actor %s#%d: %s', actor.id, index, isTakeover ? 'took over the lease' : 'awake');
  const failure = await work(event, host, holder, startedAt, isTakeover).then(
    () => undefined,
    (error: unknown) => ({ error }),
  );
  if (failure !== undefined) {
    const text = describeThrown(failure.error instanceof Error ? failure.error.message : failure.error).slice(0, 4000);
    // The driver of an unnamed actor can upload its code again. What a detached actor has lost is gone.
    if (failure.error instanceof DamagedData && isDetached(actor)) await holder.write({ reason: text }, 'dead');
    else await holder.write({ problem: text }, 'asleep');
  }
  const ending = holder.state === 'lost' ? 'the actor was ended or taken over' : holder.view.status;
  trace('actor %s#%d: its activation is over (%s)', actor.id, index, ending);
  if (host.driverGone?.aborted && event.driver === actor.driver)
    await destroy(host, actor, 'its driver has ended', 'ended');
  else if (holder.state === 'lost') await afterLeaseLost(holder, event, host);
  else if (failure === undefined && holder.view.status === 'asleep' && host.canWakeItself && isDetached(actor))
    await handOver(holder, event, host);
}

async function work(
  event: ActorEvent,
  host: ActorHost,
  holder: LeaseHolder,
  startedAt: number,
  isTakeover: boolean,
): Promise<void> {
  const { blobs, records } = host;
  const { actor, index, driver, heartbeatMs } = event;
  if (event.protocol !== PROTOCOL_VERSION) throw new Error(REDEPLOYED);
  const [definition, state] = await Promise.all([fetchDefinition(blobs, actor), fetchState(blobs, holder.lease)]);
  const activation = new ActivationHost({ event, host, holder, definition }, state, startedAt);
  const { partition } = leaseKey(actor, index);
  const unwatchRows = records.watch?.((key) => {
    if (key.partition !== partition) return;
    if (key.sort === 'lease') holder.renew();
    else activation.reader.hint();
  });
  const watched = isDetached(actor) || driver === undefined ? undefined : driverRowKey(driver);
  const unwatchDriver = watchDriver(watched, heartbeatMs, host, () =>
    isDetached(actor) ? activation.deactivation.orphan() : activation.fail(new Error('its driver had gone quiet')),
  );
  void holder.lost.then(() => activation.fail(new Error('its lease was lost')));
  try {
    await activation.run(isTakeover);
  } finally {
    unwatchRows?.();
    unwatchDriver();
  }
}

async function afterLeaseLost(holder: LeaseHolder, { actor }: ActorEvent, host: ActorHost): Promise<void> {
  const how = await holder.lost;
  if ('error' in how) throw how.error;
  if (how.row?.state !== 'dead' || how.row.owner !== '-') return;
  // The actor was killed, and may have stored state after its killer had cleared up.
  await deleteUnder(host.blobs, homePrefix(actor));
}

/**
 * Wakes the actor again if calls are left, because their callers may have gone. A caller writes its call and then reads
 * the lease. This executor gives up the lease and then reads the mailbox. So either the caller sees that the actor is
 * asleep, or the executor sees the call.
 */
async function handOver(holder: LeaseHolder, event: ActorEvent, host: ActorHost): Promise<void> {
  const { read, open } = holder.lease;
  if (open === undefined && (await findPackets(host.records, event, [read]))[0] === undefined) return;
  const attempt = { execution: { id: newId(host.clock.date()), partitions: 1 }, number: 0 };
  const next = { ...event, attempt, from: holder.view.owner, driver: undefined };
  const backend = host.openBackend();
  const retry = retrier(host.clock, { isProven: true });
  await retry(() => backend.invoker.invoke(next, { memoryMb: event.actor.memoryMb })).finally(() => backend.close());
}
