import type { Source } from '../../map/input.js';
import type { MapCall } from '../../map/map-call.js';
import type { MapOptions } from '../../map/options.js';
import type { Revive } from '../../protocol/values/handles.js';
import type { RefTarget } from '../object-ref.js';
import type { Session } from '../session.js';
import type { ActorService } from './actor-service.js';
import type { ObjectTable } from './objects.js';
import type { Scheduler, TaskSpec } from './scheduler.js';

/** What it takes of a driver's session to answer its workers. */
export interface HandlerSession extends Session {
  readonly table: ObjectTable;
  readonly scheduler: Scheduler;
  readonly revive: Revive;
  readonly actorService: ActorService | undefined;
  /** Returns the way to call that off, if the task has yet to end. */
  watch(refTarget: RefTarget, onEnd: (failure?: { error: unknown }) => void): (() => void) | undefined;
  mapOn(spec: TaskSpec, source: Source, options: MapOptions): MapCall;
}
