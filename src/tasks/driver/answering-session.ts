import type { Source } from '../../map/input.js';
import type { MapCall } from '../../map/map-call.js';
import type { MapOptions } from '../../map/options.js';
import type { Revive } from '../../protocol/values/handles.js';
import type { Referent } from '../object-ref.js';
import type { Session } from '../session.js';
import type { Annex } from './annex.js';
import type { ObjectTable } from './objects.js';
import type { Route, Scheduler } from './scheduler.js';

/** What it takes of a driver's session to answer its workers. */
export interface AnsweringSession extends Session {
  readonly table: ObjectTable;
  readonly scheduler: Scheduler;
  readonly revive: Revive;
  readonly annex: Annex | undefined;
  /** Returns the way to call that off, if the task has yet to end. */
  watch(referent: Referent, onEnd: (failure?: { error: unknown }) => void): (() => void) | undefined;
  mapOn(route: Route, source: Source, options: MapOptions): MapCall;
}
