// The session of a script. In a runner's bundle, the build replaces this module with `functions/runner.ts`, which has
// the same two exports. So a runner loads none of the driver's code.

import { DriverActorClient } from '../actors/caller/driver-client.js';
import { systemClock } from '../common/clock.js';
import { getOrInsert } from '../common/collections.js';
import { type Environment, isEnvironmentCurrent, latestEnvironment } from '../common/environment.js';
import { collectGarbage } from '../common/garbage.js';
import { needsOwnProcess } from '../driver/execution-plan.js';
import { startSpareRunner } from '../in-process/spare-runner.js';
import type { SchedulingOptions } from '../options/map-options.js';
import type { RunOptions } from '../options/stream-options.js';
import { classesNeedingBundles } from '../protocol/values/classes.js';
import { entryPoints } from '../runtime/package-files.js';
import type { Runtime } from '../runtime/runtime.js';
import { classesIn } from '../shipping/class-definitions.js';
import { type ClosureSnapshot, cachedSnapshot } from '../shipping/closure-snapshot.js';
import type { Shippable } from '../shipping/from-module.js';
import { keepInProcess } from '../shipping/in-process.js';
import { nameOf } from '../shipping/names.js';
import { secondParameterOf } from '../shipping/parameters.js';
import { withoutRetryIf } from '../shipping/retrying.js';
import { prepareShipment, type Shipment, shipSnapshot, snapshotInScript } from '../shipping/ship.js';
import { StreamRun } from '../streams/driver/stream-run.js';
import type { Step, StreamOutput } from '../streams/graph.js';
import { type DriverParts, DriverSession } from '../tasks/driver/driver-session.js';
import type { TaskSpec } from '../tasks/driver/scheduler.js';
import type { Session } from '../tasks/session.js';
import { currentRuntime } from './runtime.js';

const sessions = new WeakMap<Runtime, DriverSession>();

/** The session of the runtime in use. */
export function processSession(): Session {
  const host = currentRuntime();
  return getOrInsert(sessions, host, () => newSession(host));
}

/** Gives nothing if the session is a worker's, which cannot run a stream. */
export function startStream(session: Session, end: Step, options: RunOptions): StreamOutput | undefined {
  return session instanceof DriverSession ? new StreamRun(session, end, options) : undefined;
}

function newSession(host: Runtime): DriverSession {
  let wantsRunner = host.config.stack === undefined && !host.isInProcess;
  const specs = new WeakMap<
    ClosureSnapshot,
    WeakMap<SchedulingOptions, { spec: TaskSpec; environment: Environment }>
  >();
  return new DriverSession({
    host,
    clock: systemClock,
    collect: collectGarbage,
    makeActors: (session) => new DriverActorClient(session),
    secondParameterOf,
    expectWork(options) {
      if (!wantsRunner || needsOwnProcess(options, { logs: options.logs ?? host.config.logs }, options.checkpoint))
        return;
      wantsRunner = false;
      startSpareRunner();
    },
    taskSpec(fn, scheduling) {
      const snapshot = cachedSnapshot(fn, () => snapshotInScript(fn, scheduling, [...classesNeedingBundles]));
      const known = specs.get(snapshot)?.get(scheduling);
      if (known !== undefined && isEnvironmentCurrent(known.environment)) return known.spec;
      const spec = specOf(fn, scheduling, shipSnapshot(snapshot, scheduling));
      const environment = latestEnvironment();
      specs.set(snapshot, (specs.get(snapshot) ?? new WeakMap()).set(scheduling, { spec, environment }));
      return spec;
    },
    mapSpec(fn, scheduling, options, source) {
      // What has travelled earlier must not decide a checkpoint's identity.
      const earlier = options.checkpoint === undefined ? classesNeedingBundles : [];
      const classes = [...classesIn(source), ...earlier];
      const shipment = prepareShipment(fn, options, classes, source);
      const bare = options.checkpoint === undefined ? undefined : withoutRetryIf(fn);
      return specOf(
        fn,
        scheduling,
        bare ? identifiedBy(shipment, prepareShipment(bare, options, classes, source)) : shipment,
      );
    },
    ...(host.isInProcess && inProcessSpecs()),
  });
}

function identifiedBy(shipment: Shipment, other: Shipment): Shipment {
  const ship = async (...args: Parameters<Shipment>): ReturnType<Shipment> => {
    const [code, { id, formerId, surroundings, hasSetup }] = await Promise.all([shipment(...args), other(...args)]);
    return { ...code, id, formerId, surroundings, hasSetup };
  };
  return Object.assign(ship, { holds: shipment.holds });
}

function inProcessSpecs(): Pick<DriverParts, 'taskSpec' | 'mapSpec'> {
  const specs = new WeakMap<SchedulingOptions, WeakMap<Shippable, TaskSpec>>();
  return {
    taskSpec(fn, scheduling) {
      const spec = specs.get(scheduling)?.get(fn) ?? specOf(fn, scheduling, keepInProcess(fn, scheduling));
      specs.set(scheduling, (specs.get(scheduling) ?? new WeakMap()).set(fn, spec));
      return spec;
    },
    mapSpec(fn, scheduling, options) {
      const [shipment, bare] = [keepInProcess(fn, options), withoutRetryIf(fn)];
      return specOf(fn, scheduling, bare ? identifiedBy(shipment, keepInProcess(bare, options)) : shipment);
    },
  };
}

function specOf(fn: Shippable, scheduling: SchedulingOptions, shipment: Shipment): TaskSpec {
  return {
    name: nameOf(fn),
    scheduling,
    depth: 0,
    holds: shipment.holds ?? [],
    ship: ({ backend }) => shipment(backend.machine, entryPoints()),
  };
}
