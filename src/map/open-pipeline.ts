import { checkResources } from '../driver/capacity.js';
import type { Engine } from '../driver/engine.js';
import type { RunAddress } from '../protocol/addresses.js';
import type { Code, Identity } from '../protocol/archive.js';
import { quote } from '../protocol/errors.js';
import { warnOfTrouble } from '../protocol/warnings.js';
import type { ReportScope } from '../report/report-scope.js';
import type { Host } from '../runtime/runtime.js';
import { isUsedByAnother, noteRunEnded, registerRun } from './checkpoint/generation.js';
import { openGeneration, purgeIfSuperseded } from './checkpoint/heads.js';
import { StoredIndex } from './checkpoint/stored-index.js';
import type { HeldInput } from './input.js';
import type { InputReaderHooks } from './input-reader.js';
import type { MapRequest } from './map-call.js';
import type { MapOptions } from './options.js';
import { Pipeline } from './pipeline.js';
import { executorMemoryMb, type Placement, planRun } from './plan.js';

export interface PipelineRequest {
  host: Host;
  name: string;
  /** Given if a worker has called it. */
  parent?: ReportScope;
  /** `id` identifies the code to a checkpoint. */
  ship(engine: Engine): Promise<Code & Partial<Identity>>;
  place(engine: Engine): Omit<Placement, 'reportScope'>;
  resolve?: InputReaderHooks['resolve'];
  input: HeldInput;
  options: MapOptions;
}

/** Gets a map ready to run on this driver: starts the runtime, ships the code and loads the checkpoint. */
export function openPipeline(request: PipelineRequest): MapRequest['open'] {
  const { host, name, parent = host.report.root, ship, place, resolve, input, options } = request;
  return async ({ activity, whenOver, ...hooks }) => {
    const { checkpoint, limit = Number.POSITIVE_INFINITY } = options;
    const reportScope = parent.open('map', name, options);
    const total = Math.min(options.total ?? input.length ?? Number.POSITIVE_INFINITY, limit);
    reportScope.counts = hooks.stats;
    reportScope.total = Number.isFinite(total) ? total : undefined;
    hooks.provideCost(() => reportScope.account.cost);
    whenOver(
      () => reportScope.hide(),
      () => reportScope.finish(),
    );
    const earlier = checkpoint === undefined ? undefined : host.settled(checkpoint);
    host.register(activity);
    const engine = await host.engine();
    executorMemoryMb(engine.backend, options.memoryMb);
    checkResources(options.resources, engine.capacity.totals);
    const code = await ship(engine);
    await earlier;
    if (activity.isOver) return undefined;
    const generation =
      checkpoint === undefined ? undefined : await openGeneration(engine, checkpoint, code, options.onCodeChange);
    const stored =
      generation === undefined ? undefined : await StoredIndex.load(engine, generation, options.replayErrors ?? false);
    const planned = planRun(engine, code, options, { ...place(engine), reportScope }, generation);
    const { prepare, afterRun } =
      checkpoint === undefined ? NO_CHECKPOINT : checkpointHooks(engine, checkpoint, planned.address);
    const settings = { ...planned, prepare };
    return () => new Pipeline({ engine, settings, input, options, stored, resolve, afterRun, ...hooks });
  };
}

interface CheckpointHooks {
  prepare?(): Promise<void>;
  afterRun(): Promise<void>;
}

const NO_CHECKPOINT: CheckpointHooks = { afterRun: async () => {} };

/** A run that only replays never prepares, and writes nothing. */
function checkpointHooks(engine: Engine, name: string, run: RunAddress): CheckpointHooks {
  const generation = run.generation as string;
  let checking: Promise<void> | undefined;
  const check = async (): Promise<void> => {
    if (!(await isUsedByAnother(engine, generation))) return;
    warnOfTrouble(
      `Another script is at work on the checkpoint ${quote(name)}. Neither sees what the other finishes from now on, ` +
        'so each item that both have is computed twice. Unless they have different items, let one finish first.',
      'FANRAY_CHECKPOINT_IN_USE',
    );
  };
  return {
    prepare() {
      const registering = registerRun(engine, run);
      // The run itself meets and reports any trouble with storage.
      checking = registering.then(check).catch(() => {});
      return registering;
    },
    async afterRun() {
      if (checking === undefined) return;
      await checking;
      await noteRunEnded(engine, run);
      await purgeIfSuperseded(engine, name, generation);
    },
  };
}
