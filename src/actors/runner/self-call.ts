// Tells an actor that waits for a call to itself, which cannot start until the waiting call has ended.
import { FanrayError } from '../../protocol/errors.js';
import { warn } from '../../protocol/warnings.js';
import type { RunnerContext } from '../../worker/runner-context.js';
import { type MethodCall, nameOfCall } from '../client.js';
import type { ActorLoop } from './actor-loop.js';

const PATIENCE_MS = 1000;

/** What keeps a runner alive whatever its function does. */
const OWN_RESOURCES = /^(PipeWrap|TTYWrap)$/;

/** How many such waits are open. Each is one question to the driver. */
let watched = 0;

export function isCallToSelf({ address }: MethodCall, { callContext, place }: RunnerContext): boolean {
  const { isSerial, actor } = (callContext as ActorLoop | undefined)?.actorInit ?? {};
  if (!isSerial || actor === undefined) return false;
  const isSameActor = address.id === undefined ? address.name === actor.name : address.id === actor.id;
  return isSameActor && (address.index === undefined ? address.replicas === 1 : address.index === place.index);
}

/**
 * A method may also attach a callback to such a call and return, so the wait is rejected only when nothing else is left
 * that could end the method. Until then it draws a warning.
 */
export function watchSelfCall<T>(
  waiting: Promise<T>,
  invocation: MethodCall,
  runnerContext: RunnerContext,
): Promise<T> {
  const call = runnerContext.callContext?.current();
  if (call === undefined) return waiting;
  const message =
    `An actor waits for ${nameOfCall(invocation)} of itself, which cannot start until the waiting call has ended. ` +
    `Call this.${invocation.method}() directly, do not await the call, or give the actor a \`maxConcurrency\` above 1.`;
  return new Promise((resolve, reject) => {
    const look = (): void => {
      if (runnerContext.callContext?.current() !== call) return;
      const isStuck =
        runnerContext.openRequests <= watched &&
        process.getActiveResourcesInfo().every((kind) => OWN_RESOURCES.test(kind));
      if (isStuck) reject(Object.assign(new FanrayError(message), { code: 'FANRAY_SELF_CALL' }));
      else {
        warn({ code: 'FANRAY_SELF_CALL', message });
        cancel = runnerContext.clock.after(PATIENCE_MS, look, true);
      }
    };
    let cancel = runnerContext.clock.after(PATIENCE_MS, look, true);
    watched++;
    void waiting.then(resolve, reject).finally(() => {
      watched--;
      cancel();
    });
  });
}
