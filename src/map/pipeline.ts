// A map on the driver. It carries items from the input, through the checkpoint or the workers, to the reader.

import { returnBuffer } from '../common/buffer-pool.js';
import { Timer } from '../common/clock.js';
import { BatchScheduler } from '../driver/batch-scheduler.js';
import { AUTO_BATCH_BYTES } from '../driver/batch-size.js';
import { checkResources } from '../driver/capacity.js';
import type { Engine } from '../driver/engine.js';
import type { WorkSource } from '../driver/execution.js';
import { type ExecutionSettings, executorMemoryMb, type Placement, planExecution } from '../driver/execution-plan.js';
import { Backlog, encodedLength, failedOutcome, type ItemList, type Outcomes } from '../driver/items.js';
import type { MapOptions, YieldOptions } from '../options/map-options.js';
import type { MapStats } from '../options/stats.js';
import { runsInDriver } from '../protocol/addresses.js';
import type { Code, Identity } from '../protocol/archive.js';
import { refuseHandles } from '../protocol/values/unserializable.js';
import type { ReportScope } from '../report/report-scope.js';
import type { Host } from '../runtime/runtime.js';
import { ItemKeys } from './checkpoint/keys.js';
import { MapCheckpoint, Replayer } from './checkpoint/replay.js';
import type { HeldInput } from './input.js';
import { InputReader, type InputReaderHooks } from './input-reader.js';
import type { MapRequest, ResultSource, ResultSourceHooks } from './map-call.js';
import { type Delivery, ReorderBuffer } from './results.js';

/**
 * A batch that is not full is sent once it has waited this long for the source, or ten times as long for a source that
 * is busy.
 */
const LINGER_MS = 20;

/** Reading stays at least this far ahead of dispatch, and more where the slots could take more at once. */
const READ_AHEAD_ITEMS = 1024;
const READ_AHEAD_BATCHES = 200;

const MIB = 2 ** 20;

export interface PipelineRequest {
  host: Host;
  name: string;
  /** Given if a worker has called the map. */
  parent?: ReportScope;
  ship(engine: Engine): Promise<Code & Partial<Identity>>;
  place(engine: Engine): Placement;
  resolve: InputReaderHooks['resolve'];
  input: HeldInput;
  options: MapOptions;
}

/** Gets a map ready to run: it starts the runtime, ships the code and loads the checkpoint. */
export async function openPipeline(request: PipelineRequest, call: ResultSourceHooks): ReturnType<MapRequest['open']> {
  const { host, name, parent = host.report.root, input, options } = request;
  const { checkpoint: checkpointName, limit = Number.POSITIVE_INFINITY } = options;
  const scope = parent.open('map', name, options);
  const total = Math.min(options.total ?? input.length ?? Number.POSITIVE_INFINITY, limit);
  scope.counts = call.stats;
  scope.text = () => textOf(options, call);
  scope.total = Number.isFinite(total) ? total : undefined;
  call.provideCost(() => scope.account.cost);
  call.whenOver(
    () => scope.hide(),
    () => scope.finish(),
  );
  const earlierCalls = checkpointName === undefined ? undefined : host.settled(checkpointName);
  host.register(call.activity);
  const engine = await host.engine();
  executorMemoryMb(engine.backend, options.memoryMb);
  checkResources(options.resources, engine.capacity.totals);
  const code = identified(await request.ship(engine), options);
  await earlierCalls;
  if (call.activity.isOver) return undefined;
  const checkpoint =
    checkpointName === undefined ? undefined : await MapCheckpoint.open(engine, checkpointName, code, options);
  const placement = { ...request.place(engine), scope, isGathered: call.isGathered };
  const settings = planExecution(engine, code, options, placement, checkpoint?.generation);
  settings.prepare = checkpoint && (() => checkpoint.register(settings.address));
  return () => new Pipeline(engine, settings, request, call, checkpoint);
}

/** With `onYield` the results have another form, so a checkpoint must not take them for those of the plain function. */
function identified(code: Code & Partial<Identity>, { onYield }: MapOptions & YieldOptions): Code & Partial<Identity> {
  return onYield === undefined ? code : { ...code, id: `${code.id}:yields`, formerId: undefined };
}

/** The bar is drawn from a timer, so an error of the callback must be passed to the map. */
function textOf({ progressText }: MapOptions, { fail }: ResultSourceHooks): string | undefined {
  try {
    return progressText?.()?.toString();
  } catch (error) {
    return void fail(error);
  }
}

/** Keeps what has been read and not yet yielded within a window of items and of bytes. */
class Pipeline implements WorkSource, ResultSource {
  readonly reorderBuffer: ReorderBuffer;
  readonly counts: MapStats;
  sourceFailure: { error: unknown } | undefined;
  readonly #engine: Engine;
  readonly #settings: ExecutionSettings;
  readonly #call: ResultSourceHooks;
  readonly #checkpoint: MapCheckpoint | undefined;
  readonly #inputReader: InputReader;
  readonly #scheduler: BatchScheduler;
  readonly #replayer: Replayer | undefined;
  readonly #backlog = new Backlog();
  /** Where their memory is used again, the chunks that were read, each with the index that follows its last item. */
  readonly #chunks: { end: number; bytes: Buffer }[] | undefined;
  readonly #total: number | undefined;
  readonly #readLimit: number;
  /** The most bytes of arguments, and again of results, that may wait to be yielded. */
  readonly #windowBytes: number;
  readonly #lingerTimer: Timer;
  /** Since when a batch that is not full has waited for more items. */
  #lingersSince: number | undefined;
  #argBytes = 0;
  #resultBytes = 0;
  #isWindowFull = false;
  #state: 'running' | 'out of budget' | 'stopped' = 'running';

  constructor(
    engine: Engine,
    settings: ExecutionSettings,
    { input, resolve }: PipelineRequest,
    call: ResultSourceHooks,
    checkpoint: MapCheckpoint | undefined,
  ) {
    const { options, code, slots } = settings;
    this.#engine = engine;
    this.#settings = settings;
    this.#call = call;
    this.#checkpoint = checkpoint;
    this.counts = call.stats;
    this.reorderBuffer = new ReorderBuffer(options.keepOrder);
    this.#readLimit = options.keepOrder ? options.limit : Number.POSITIVE_INFINITY;
    const total = Math.min(options.total ?? input.length ?? Number.POSITIVE_INFINITY, this.#readLimit);
    this.#total = Number.isFinite(total) ? total : undefined;
    this.#windowBytes = Math.min(1024 * MIB, Math.max(128 * MIB, slots.cap * MIB));
    this.#lingerTimer = new Timer(engine.clock);
    // Otherwise an upload, or a second copy of a batch, could still be reading an item that has been yielded.
    this.#chunks = runsInDriver(settings.address) && options.keepOrder && !options.speculate ? [] : undefined;
    this.#inputReader = new InputReader(input, {
      clock: engine.clock,
      options,
      hasClass: ({ id }) => code.classes?.has(id) ?? false,
      keys: checkpoint && new ItemKeys(),
      isPooled: this.#chunks !== undefined,
      room: () => this.#room(),
      batchSize: () => this.#scheduler.execution.batchSize,
      onItems: (items) => this.#accept(items),
      resolve,
      onHandles: checkpoint && refuseHandles,
      onFailed: (item, failure) => this.deliver(failedOutcome(item, failure, 0), true),
      onEnd: (failure) => {
        if (this.#state !== 'out of budget') this.sourceFailure = failure;
        engine.dispatcher.wake();
        call.onChange();
      },
    });
    this.#scheduler = new BatchScheduler(engine, settings, this);
    this.#replayer = checkpoint && new Replayer(this.#scheduler.execution, call.stats);
    this.#inputReader.wake();
  }

  get isDrained(): boolean {
    if (this.#state === 'out of budget') return this.reorderBuffer.current === undefined;
    return this.#inputReader.isEnded && this.reorderBuffer.yielded === this.#inputReader.count;
  }

  get hasWork(): boolean {
    return this.#backlog.count > 0;
  }

  advance(count: number): void {
    const delivery = this.reorderBuffer.current as Delivery;
    if (this.reorderBuffer.advance(count)) {
      this.#argBytes -= encodedLength(delivery.items);
      this.#resultBytes -= delivery.bytes.length;
      this.#returnChunks();
      this.#wakeAll();
    } else if (this.reorderBuffer.current === undefined) this.#wakeAll();
    else if (this.#isWindowFull) this.#inputReader.wake();
  }

  remaining(): number | undefined {
    const { count, isEnded } = this.#inputReader;
    if (this.#total === undefined || (count > this.#total && !isEnded)) return undefined;
    return this.#backlog.count + (isEnded ? 0 : this.#total - count);
  }

  take(count: number, maxBytes: number): ItemList | undefined {
    const first = this.#backlog.firstIndex;
    if (first === undefined || this.#state === 'out of budget' || !this.hasRoomFor(first)) return undefined;
    this.#inputReader.wake();
    if (this.#backlog.count < count && this.#backlog.bytes < maxBytes && !this.#isPartDue()) return undefined;
    this.#stopLingering();
    // Filling a batch from several chunks of the input copies them. On a stack, a further batch costs far more than that.
    const mayBeFewer = this.#settings.options.batchSize === 'auto' && this.#engine.backend.isOnThisMachine;
    return this.#backlog.take(count, maxBytes, mayBeFewer);
  }

  /** In order, the item that the reader waits for always has room, or a full window could never empty. */
  hasRoomFor(index: number): boolean {
    const isAwaited = this.#settings.options.keepOrder && index === this.reorderBuffer.yielded;
    return isAwaited || this.#resultBytes + this.#scheduler.execution.fetchingBytes < this.#windowBytes;
  }

  deliver(outcomes: Outcomes, isUnsendable = false): void {
    if (this.#state === 'stopped') return;
    this.counts.failed += outcomes.failed;
    this.counts.completed += outcomes.items.args.length - outcomes.failed;
    this.#resultBytes += outcomes.bytes.length;
    this.reorderBuffer.add({ ...outcomes, taken: 0, isUnsendable });
    this.#engine.dispatcher.wake();
    this.#call.onChange();
  }

  onCountsChange(): void {
    this.#call.onChange();
  }

  fail(error: unknown): void {
    this.#call.fail(error);
  }

  /** The results that have been paid for are yielded before the error is thrown. */
  onBudgetSpent(error: Error): void {
    if (this.#state === 'running') this.#state = 'out of budget';
    this.sourceFailure = { error };
    this.#call.onChange();
  }

  async stop(): Promise<void> {
    this.#state = 'stopped';
    this.#stopLingering();
    this.#replayer?.stop();
    this.reorderBuffer.clear();
    this.#inputReader.stop();
    await this.#scheduler.stop();
    await this.#checkpoint?.close();
  }

  #returnChunks(): void {
    const chunks = this.#chunks ?? [];
    for (let first = chunks[0]; first !== undefined && first.end <= this.reorderBuffer.yielded; first = chunks[0]) {
      returnBuffer(first.bytes);
      chunks.shift();
    }
  }

  #wakeAll(): void {
    this.#inputReader.wake();
    this.#replayer?.wake();
    this.#engine.dispatcher.wake();
  }

  /** How many more items may be read now. */
  #room(): number {
    const { window, slots, options } = this.#settings;
    const { count } = this.#inputReader;
    const inWindow = this.#argBytes >= this.#windowBytes ? 0 : window - (count - this.reorderBuffer.yielded);
    this.#isWindowFull = inWindow <= 0;
    const room = Math.min(inWindow, this.#readLimit - count);
    if (room <= 0) this.#engine.dispatcher.wake();
    // Stored results further on should not wait behind work that has yet to be sent.
    if (this.#checkpoint !== undefined && this.#checkpoint.index.unmatched > 0) return room;
    const batches = Math.min(2 * slots.cap, READ_AHEAD_BATCHES);
    if (options.batchSize === 'auto' && this.#backlog.bytes > batches * AUTO_BATCH_BYTES) return 0;
    const readAhead = Math.max(READ_AHEAD_ITEMS, batches * this.#scheduler.execution.batchSize);
    // Batches grow as time passes. A reader that followed them closely would spin, and read a few items in each turn.
    const isNearlyFull = this.#backlog.count >= Math.max(READ_AHEAD_ITEMS, 0.75 * readAhead);
    return isNearlyFull ? 0 : Math.min(room, readAhead - this.#backlog.count);
  }

  #accept(items: ItemList): void {
    this.#argBytes += encodedLength(items);
    this.#chunks?.push({ end: this.#inputReader.count, bytes: items.pieces[0] as Buffer });
    const { misses, hits } = this.#checkpoint?.index.match(items) ?? { misses: items, hits: [] };
    if (misses !== undefined) this.#backlog.push(misses);
    this.#replayer?.add(hits);
    this.#engine.dispatcher.wake();
  }

  /** Whether a batch should be sent before it is full. */
  #isPartDue(): boolean {
    const { clock, dispatcher } = this.#engine;
    if (this.#inputReader.isEnded || this.#inputReader.count >= this.#readLimit) return true;
    // While the reader has results to take, it will make room for the batch to fill.
    if (this.#isWindowFull && this.reorderBuffer.current === undefined) return true;
    this.#lingersSince ??= clock.now();
    if (clock.now() - this.#lingersSince >= (this.#inputReader.isWaiting ? 1 : 10) * LINGER_MS) return true;
    this.#lingerTimer.setIfClear(LINGER_MS, dispatcher.wake);
    return false;
  }

  #stopLingering(): void {
    this.#lingerTimer.clear();
    this.#lingersSince = undefined;
  }
}
