import { expect, test, vi } from 'vitest';
import { RestartPolicy } from '../../src/actors/host/restart-policy.js';
import { ActorDiedError, SerializationError } from '../../src/common/errors.js';
import { type ActorOptions, settingsOf } from '../../src/options/actor-options.js';

const CRASH = { kind: 'crashed', how: 'exited with code 1' } as const;

function setUp(options: ActorOptions = {}) {
  const committer = { update: vi.fn(), resolve: vi.fn(), reject: vi.fn(), nameOf: () => 'add()' };
  const policy = new RestartPolicy(settingsOf(options), { restarts: 0, crashes: 0 } as never, committer as never);
  return { policy, committer };
}

const running = (...calls: object[]) => ({ isConstructed: true, running: calls.map((call) => ({ call })) }) as never;

test('an actor is restarted maxRestarts times, and dies at the next crash', () => {
  const { policy, committer } = setUp({ maxRestarts: 2 });
  const reasons = [1, 2, 3].map(() => {
    policy.afterIncarnation(running(), CRASH, true);
    return policy.death?.reason;
  });
  expect(reasons).toEqual([undefined, undefined, expect.stringMatching(/exited with code 1.*maxRestarts of 2/)]);
  expect(committer.update).toHaveBeenLastCalledWith({ restarts: 2, crashes: 2 });
});

test('a call that a crash interrupts runs again maxTaskRetries times, and then fails', () => {
  const { policy, committer } = setUp({ maxTaskRetries: 1 });
  const call = { crashes: 0 };
  policy.afterIncarnation(running(call), CRASH, true);
  expect(committer.reject).not.toHaveBeenCalled();
  policy.afterIncarnation(running(call), CRASH, true);
  expect(committer.reject.mock.calls).toEqual([[call, expect.any(ActorDiedError)]]);
  expect(policy.death).toBeUndefined();
});

test('a runner that the executor stopped is charged to nothing', () => {
  const { policy, committer } = setUp({ maxRestarts: 0 });
  policy.afterIncarnation(running({ crashes: 0 }), { kind: 'stopped' }, true);
  expect([policy.death, committer.reject.mock.calls]).toEqual([undefined, []]);
});

test.each([
  ['a new actor at once', false, 1],
  ['one with state at the fourth try, whatever maxRestarts allows', true, 4],
])('a constructor that throws kills %s', (_, hasState, expected) => {
  const { policy } = setUp({ maxRestarts: Number.POSITIVE_INFINITY });
  const exit = { kind: 'unconstructed', thrown: new Error('no model') } as const;
  let tries = 0;
  for (; policy.death === undefined && tries < 10; tries++)
    policy.afterIncarnation({ isConstructed: false, running: [] } as never, exit, hasState);
  expect([tries, policy.death?.reason]).toEqual([expected, expect.stringContaining('no model')]);
});

test('an actor dies once eight executors in a row have vanished with no call running', () => {
  const { policy } = setUp();
  policy.afterTakeover(7, []);
  expect(policy.death).toBeUndefined();
  policy.afterTakeover(8, []);
  expect(policy.death?.reason).toMatch(/vanished/);
});

test("at the function's timeout, only a call that had its share of the time fails", () => {
  const { policy, committer } = setUp();
  const long = { call: { id: 1 }, startedAt: 10_000 };
  const short = { call: { id: 2 }, startedAt: 50_000 };
  policy.afterDeadline({ running: [long, short] } as never, 60_000, 60_000);
  expect(committer.resolve.mock.calls.map(([call]) => call)).toEqual([long.call]);
});

test('when state cannot be saved after several calls, they run again one by one, and the guilty one fails', () => {
  const { policy, committer } = setUp();
  const calls = [{ id: 1 }, { id: 2 }] as never[];
  const thrown = new SerializationError('state.socket cannot be saved.');
  policy.afterIncarnation(running(), { kind: 'unsavable', thrown, calls }, true);
  expect([policy.savesEach, committer.reject.mock.calls]).toEqual([true, []]);
  policy.afterIncarnation(running(), { kind: 'unsavable', thrown, calls: calls.slice(1) }, true);
  expect(committer.reject.mock.calls).toEqual([[calls[1], expect.any(SerializationError)]]);
});
