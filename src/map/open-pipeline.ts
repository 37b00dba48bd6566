import { checkResources } from '../driver/capacity.js';
import type { Engine } from '../driver/engine.js';
import type { Code, Identity } from '../protocol/archive.js';
import type { Subject } from '../report/subject.js';
import type { Host } from '../runtime/runtime.js';
import { openGeneration, purgeIfSuperseded } from './checkpoint/heads.js';
import { StoredIndex } from './checkpoint/stored-index.js';
import type { HeldInput } from './input.js';
import type { IntakeHooks } from './intake.js';
import type { MapRequest } from './map-call.js';
import type { MapOptions } from './options.js';
import { Pipeline } from './pipeline.js';
import { executorMemoryMb, type Placement, planRun } from './plan.js';

export interface PipelineRequest {
  host: Host;
  name: string;
  /** Given if a worker has called it. */
  parent?: Subject;
  /** `id` identifies the code to a checkpoint. */
  ship(engine: Engine): Promise<Code & Partial<Identity>>;
  place(engine: Engine): Omit<Placement, 'subject'>;
  resolve?: IntakeHooks['resolve'];
  input: HeldInput;
  options: MapOptions;
}

/** Gets a map ready to run on this driver: starts the runtime, ships the code and loads the checkpoint. */
export function openPipeline(request: PipelineRequest): MapRequest['open'] {
  const { host, name, parent = host.report.root, ship, place, resolve, input, options } = request;
  return async ({ activity, whenOver, ...hooks }) => {
    const { checkpoint, limit = Number.POSITIVE_INFINITY } = options;
    const subject = parent.open('map', name, options);
    const total = Math.min(options.total ?? input.length ?? Number.POSITIVE_INFINITY, limit);
    subject.counts = hooks.stats;
    subject.total = Number.isFinite(total) ? total : undefined;
    hooks.provideCost(() => subject.account.cost);
    whenOver(
      () => subject.hide(),
      () => subject.finish(),
    );
    const earlier = checkpoint === undefined ? undefined : host.settled(checkpoint);
    host.enrol(activity);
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
    const afterRun = async (): Promise<void> => {
      if (generation !== undefined && hooks.stats.invocations > 0)
        await purgeIfSuperseded(engine, checkpoint as string, generation);
    };
    const settings = planRun(engine, code, options, { ...place(engine), subject }, generation);
    return () => new Pipeline({ engine, settings, input, options, stored, resolve, afterRun, ...hooks });
  };
}
