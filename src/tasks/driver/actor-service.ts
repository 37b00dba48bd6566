import type { DriverObject } from './objects.js';
import type { TaskSpec } from './scheduler.js';
import type { Task } from './task.js';
import type { Value } from './value-store.js';

/** What comes with a request, from the script or from a worker. */
export interface RequestContext {
  /** The id that a worker has given to the ref of the work. */
  id?: string;
  args: Value;
  /** The refs among the arguments. */
  needs: readonly DriverObject[];
  spec?: TaskSpec;
  /** The same for all the requests of one script, task or actor. */
  caller: object;
}

/** Acts for the layer above, whose requests a session passes on without understanding them. */
export interface ActorService {
  /** Returns the task, if the request starts one that has a ref. */
  accept(request: unknown, requestContext: RequestContext): Task | undefined;
  administer(request: unknown): Promise<unknown>;
}
