import { systemClock } from '../../protocol/clock.js';
import { isEnvironmentCurrent, latestEnvironment } from '../../protocol/environment.js';
import { classesNeedingBundles } from '../../protocol/values/classes.js';
import { entryPoints } from '../../runtime/package-files.js';
import { currentRuntime, type Host } from '../../runtime/runtime.js';
import { classesIn } from '../../shipping/class-definitions.js';
import { type Copy, copyAgain } from '../../shipping/copy.js';
import type { Shippable } from '../../shipping/from-module.js';
import { keepInProcess } from '../../shipping/in-process.js';
import { nameOf } from '../../shipping/names.js';
import { secondParameterOf } from '../../shipping/parameters.js';
import { copyInScript, prepareShipment, type Shipment, shipCopy } from '../../shipping/ship.js';
import type { Terms } from '../terms.js';
import { collectGarbage } from './collect-garbage.js';
import { type DriverParts, DriverSession } from './driver-session.js';
import type { Route } from './scheduler.js';

const sessions = new WeakMap<Host, DriverSession>();

/** The session of the runtime in use, with real shipping and the real clock. */
export function scriptSession(makeAnnex: DriverParts['makeAnnex']): DriverSession {
  const host = currentRuntime();
  let session = sessions.get(host);
  if (session === undefined) {
    session = open(host, makeAnnex);
    sessions.set(host, session);
  }
  return session;
}

function open(host: Host, makeAnnex: DriverParts['makeAnnex']): DriverSession {
  const routes = new WeakMap<Copy, WeakMap<Terms, { route: Route; environment: Readonly<Record<string, string>> }>>();
  return new DriverSession({
    host,
    clock: systemClock,
    collect: collectGarbage,
    makeAnnex,
    secondParameterOf,
    taskRoute(fn, terms) {
      const copy = copyAgain(fn, () => copyInScript(fn, terms, [...classesNeedingBundles]));
      const known = routes.get(copy)?.get(terms);
      if (known !== undefined && isEnvironmentCurrent(known.environment)) return known.route;
      const route = routeOf(fn, terms, shipCopy(copy, terms));
      const environment = latestEnvironment();
      routes.set(copy, (routes.get(copy) ?? new WeakMap()).set(terms, { route, environment }));
      return route;
    },
    mapRoute(fn, terms, options, source) {
      // What has travelled earlier must not decide a checkpoint's identity.
      const earlier = options.checkpoint === undefined ? classesNeedingBundles : [];
      return routeOf(fn, terms, prepareShipment(fn, options, [...classesIn(source), ...earlier], source));
    },
    ...(host.isInProcess && inProcessRoutes()),
  });
}

function inProcessRoutes(): Pick<DriverParts, 'taskRoute' | 'mapRoute'> {
  const routes = new WeakMap<Terms, WeakMap<Shippable, Route>>();
  return {
    taskRoute(fn, terms) {
      const route = routes.get(terms)?.get(fn) ?? routeOf(fn, terms, keepInProcess(fn, terms));
      routes.set(terms, (routes.get(terms) ?? new WeakMap()).set(fn, route));
      return route;
    },
    mapRoute: (fn, terms, options) => routeOf(fn, terms, keepInProcess(fn, options)),
  };
}

function routeOf(fn: Shippable, terms: Terms, shipment: Shipment): Route {
  return {
    name: nameOf(fn),
    terms,
    depth: 0,
    holds: shipment.holds ?? [],
    ship: ({ backend }) => shipment(backend.machine, entryPoints()),
  };
}
