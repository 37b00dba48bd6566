import { systemClock } from '../../protocol/clock.js';
import { isEnvironmentCurrent, latestEnvironment } from '../../protocol/environment.js';
import { classesNeedingBundles } from '../../protocol/values/classes.js';
import { entryPoints } from '../../runtime/package-files.js';
import { currentRuntime, type Host } from '../../runtime/runtime.js';
import { classesIn } from '../../shipping/class-definitions.js';
import { type ClosureSnapshot, cachedSnapshot } from '../../shipping/closure-snapshot.js';
import type { Shippable } from '../../shipping/from-module.js';
import { keepInProcess } from '../../shipping/in-process.js';
import { nameOf } from '../../shipping/names.js';
import { secondParameterOf } from '../../shipping/parameters.js';
import { copyInScript, prepareShipment, type Shipment, shipCopy } from '../../shipping/ship.js';
import type { SchedulingOptions } from '../scheduling-options.js';
import { collectGarbage } from './collect-garbage.js';
import { type DriverParts, DriverSession } from './driver-session.js';
import type { TaskSpec } from './scheduler.js';

const sessions = new WeakMap<Host, DriverSession>();

/** The session of the runtime in use, with real shipping and the real clock. */
export function scriptSession(makeActorService: DriverParts['makeActorService']): DriverSession {
  const host = currentRuntime();
  let session = sessions.get(host);
  if (session === undefined) {
    session = open(host, makeActorService);
    sessions.set(host, session);
  }
  return session;
}

function open(host: Host, makeActorService: DriverParts['makeActorService']): DriverSession {
  const specs = new WeakMap<
    ClosureSnapshot,
    WeakMap<SchedulingOptions, { spec: TaskSpec; environment: Readonly<Record<string, string>> }>
  >();
  return new DriverSession({
    host,
    clock: systemClock,
    collect: collectGarbage,
    makeActorService,
    secondParameterOf,
    taskSpec(fn, scheduling) {
      const copy = cachedSnapshot(fn, () => copyInScript(fn, scheduling, [...classesNeedingBundles]));
      const known = specs.get(copy)?.get(scheduling);
      if (known !== undefined && isEnvironmentCurrent(known.environment)) return known.spec;
      const spec = specOf(fn, scheduling, shipCopy(copy, scheduling));
      const environment = latestEnvironment();
      specs.set(copy, (specs.get(copy) ?? new WeakMap()).set(scheduling, { spec, environment }));
      return spec;
    },
    mapSpec(fn, scheduling, options, source) {
      // What has travelled earlier must not decide a checkpoint's identity.
      const earlier = options.checkpoint === undefined ? classesNeedingBundles : [];
      return specOf(fn, scheduling, prepareShipment(fn, options, [...classesIn(source), ...earlier], source));
    },
    ...(host.isInProcess && inProcessSpecs()),
  });
}

function inProcessSpecs(): Pick<DriverParts, 'taskSpec' | 'mapSpec'> {
  const specs = new WeakMap<SchedulingOptions, WeakMap<Shippable, TaskSpec>>();
  return {
    taskSpec(fn, scheduling) {
      const spec = specs.get(scheduling)?.get(fn) ?? specOf(fn, scheduling, keepInProcess(fn, scheduling));
      specs.set(scheduling, (specs.get(scheduling) ?? new WeakMap()).set(fn, spec));
      return spec;
    },
    mapSpec: (fn, scheduling, options) => specOf(fn, scheduling, keepInProcess(fn, options)),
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
