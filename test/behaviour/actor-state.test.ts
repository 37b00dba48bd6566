// What an actor keeps through sleeps and crashes, and how it dies.
import {
  ActorDiedError,
  type ActorInfo,
  actor,
  get,
  init,
  kill,
  listActors,
  remote,
  SerializationError,
  savedState,
} from 'fanray';
import { expect, test } from 'vitest';
import { freshDir, freshName } from '../support/folders.js';
import { countedMark, mark, marks, until, untilMarked } from '../support/marks.mjs';
import { script, scriptResult, start } from '../support/programs.js';
import { upTo } from '../support/results.js';
import { openStored } from '../support/stored.js';

class Counter {
  n = 0;
  extra: unknown;

  constructor(dir?: string) {
    if (dir) mark(dir, 'constructed');
  }

  add(k = 1): number {
    this.n += k;
    return this.n;
  }

  /** Changes the state, and then exits the first `times` times. */
  crash(dir: string, times: number): number {
    this.n += 100;
    if (countedMark(dir, 'ran') <= times) process.exit(7);
    return this.n;
  }

  spoil(): void {
    this.n += 100;
    this.extra = { socket: new AbortController() };
  }
}

const infoOf = async (name: string): Promise<ActorInfo | undefined> =>
  (await listActors()).find((one) => one.name === name);
const asleep = (name: string): Promise<void> => until(async () => (await infoOf(name))?.state === 'asleep');

test('an idle actor sleeps, and wakes with its state and without its constructor', async () => {
  const [dir, name] = [freshDir(), freshName()];
  const counter = actor(Counter, { name, idleTimeoutMs: 50 }).remote(dir);
  await counter.add.remote(5);
  await asleep(name);
  expect([await savedState(counter), await counter.add.remote(), marks(dir)]).toEqual([
    { n: 5, extra: undefined },
    6,
    ['constructed'],
  ]);
});

test('the constructor runs again for transient fields, and for saveState and loadState', async () => {
  const [dir, first, second] = [freshDir(), freshName(), freshName()];
  class WithModel extends Counter {
    model = (x: number) => 10 * x;

    #scaled() {
      return this.model(this.n);
    }

    predict() {
      return this.#scaled();
    }
  }
  class Secret {
    #n = 0;

    add() {
      return ++this.#n;
    }

    async saveState() {
      return this.#n;
    }

    loadState(n: number) {
      this.#n = n;
    }
  }
  const model = actor(WithModel, { name: first, transient: ['model'], idleTimeoutMs: 0 }).remote(dir);
  const secret = actor(Secret, { name: second, idleTimeoutMs: 0 }).remote();
  await get([model.add.remote(4), secret.add.remote()]);
  await Promise.all([asleep(first), asleep(second)]);
  expect(await get([model.predict.remote(), secret.add.remote()])).toEqual([40, 2]);
  expect(marks(dir).length).toBeGreaterThan(1);
});

test('state that cannot be saved is an error that names the field, and undoes only the call that made it', async () => {
  const counter = actor(Counter).remote();
  const [before, spoiling, after] = [counter.add.remote(), counter.spoil.remote(), counter.add.remote()];
  await expect(spoiling).rejects.toThrow(SerializationError);
  await expect(spoiling).rejects.toThrow('this.extra.socket is an instance of AbortController');
  expect(await get([before, after])).toEqual([1, 2]);
});

test.each([
  ['throws', () => JSON.parse('{'), /could not be created\. SyntaxError/],
  ['exits', () => process.exit(3), /exited with code 3 in the constructor/],
])('when a constructor %s, queued and later calls reject with the reason', async (_, act, reason) => {
  const doomed = actor(
    class extends Counter {
      made = act();
    },
    { maxRestarts: 1 },
  ).remote();
  for (const ref of [doomed.add.remote(), doomed.add.remote()]) await expect(ref).rejects.toThrow(reason);
  await expect(doomed.add.remote()).rejects.toThrow(ActorDiedError);
});

test('a crash fails only its own call and is undone, until the restarts are used up', async () => {
  const [dir, name] = [freshDir(), freshName()];
  const counter = actor(Counter, { name, maxRestarts: 1 }).remote();
  const [before, crashing, after] = [counter.add.remote(), counter.crash.remote(dir, 9), counter.add.remote()];
  await expect(crashing).rejects.toThrow(ActorDiedError);
  await expect(crashing).rejects.toThrow('exited with code 7');
  expect([await get([before, after]), marks(dir)]).toEqual([[1, 2], ['ran']]);
  for (const ref of [counter.crash.remote(dir, 9), counter.add.remote()])
    await expect(ref).rejects.toThrow(/is dead.*maxRestarts of 1/);
  expect(await infoOf(name)).toMatchObject({ state: 'dead', restarts: 1, reason: expect.stringContaining('code 7') });
  expect(await savedState(counter)).toMatchObject({ n: 2 });
});

test('with maxTaskRetries the interrupted call runs again, from the saved state', async () => {
  const [dir, counter] = [freshDir(), actor(Counter, { maxTaskRetries: 2 }).remote()];
  expect(await get([counter.add.remote(), counter.crash.remote(dir, 2), counter.add.remote()])).toEqual([1, 101, 102]);
  expect(marks(dir)).toHaveLength(3);
});

test('a named counter goes on from other processes, with the code that it was created with', async () => {
  const name = freshName();
  const run = (step: number) => scriptResult<number[]>('counter', { name, step, calls: 2 });
  expect([await run(1), await run(50)]).toEqual([
    [1, 2],
    [3, 4],
  ]);
  const counts = (await Promise.all(upTo(2).map(() => scriptResult<number[]>('counter', { name, calls: 100 })))).flat();
  expect(counts.toSorted((a, b) => a - b)).toEqual(upTo(200).map((x) => x + 5));
});

test("a named actor's task finishes after the script that asked for it has ended", async () => {
  const dir = freshDir();
  const { child, ended } = start(process.execPath, script('named-actor', { name: freshName(), dir, method: 'submit' }));
  await until(() => child.exitCode !== null);
  mark(dir, 'open');
  await Promise.all([untilMarked(dir, 'finished'), ended]);
});

test('an unnamed actor ends with its runtime, and neither it nor a killed one leaves a blob', async () => {
  const stored = await openStored();
  const Heavy = actor(
    class {
      bytes = Buffer.alloc(1e5);
      touch() {
        return ++(this.bytes[0] as number);
      }
    },
  );
  const [unnamed, named] = [Heavy.remote(), Heavy.options({ name: freshName() }).remote()];
  for (const _ of upTo(3)) await get([unnamed.touch.remote(), named.touch.remote()]);
  // Other files' actors share the stack.
  const ids = (await listActors()).filter((one) => one.class === 'Heavy').map(({ id }) => id);
  const blobs = async (): Promise<string[]> =>
    (await stored.list('')).filter((key) => ids.some((id) => key.includes(id)));
  await until(async () => (await blobs()).filter((key) => key.endsWith('.state')).length === 2);
  await kill(named);
  await init();
  await expect(unnamed.touch.remote()).rejects.toThrow(ActorDiedError);
  expect(await blobs()).toEqual([]);
  await stored.close();
});

test('an actor holds its resources while awake, and an idle one gives them up', async () => {
  await init({ resources: { gpu: 1 } });
  const dir = freshDir();
  const needs = { resources: { gpu: 1 } };
  const Holder = actor(
    class {
      async hold(text: string) {
        mark(dir, text);
        await untilMarked(dir, 'open');
      }
    },
    { ...needs, idleTimeoutMs: 600_000 },
  );
  const first = Holder.remote().hold.remote('first');
  await untilMarked(dir, 'first');
  const others = [Holder.remote().hold.remote('second'), remote(() => mark(dir, 'task'), needs).remote()];
  await remote(() => mark(dir, 'open')).remote();
  await get([first, ...others]);
  expect(marks(dir).slice(0, 2)).toEqual(['first', 'open']);
  await expect(
    Holder.options({ resources: { gpu: 2 } })
      .remote()
      .hold.remote(''),
  ).rejects.toThrow('asks for 2 of "gpu"');
});
