import { setTimeout as sleep } from 'node:timers/promises';
import {
  ActorDiedError,
  type ActorHandle,
  actor,
  cancel,
  context,
  get,
  getActor,
  kill,
  listActors,
  map,
  type ObjectRef,
  put,
  range,
  remote,
  replicasOf,
  TaskCancelledError,
  TaskError,
} from 'fanray';
import { expect, test } from 'vitest';
import { freshDir, freshName } from '../support/folders.js';
import { mark, markProcess, marks, mostAtOnce, until, untilMarked } from '../support/marks.mjs';
import { isRunning } from '../support/programs.js';
import { ascending, upTo } from '../support/results.js';

class Log {
  items: unknown[];

  constructor(...items: unknown[]) {
    this.items = items;
  }

  add(item: unknown): number {
    return this.items.push(item);
  }

  read(): unknown[] {
    return this.items;
  }
}

class Worker extends Log {
  async gate(dir: string, text: string): Promise<string> {
    mark(dir, text);
    await untilMarked(dir, 'open');
    return text;
  }

  fail(): never {
    throw Object.assign(new RangeError('no'), { code: 'E_NO' });
  }

  spin(dir: string): never {
    this.add('spun');
    markProcess(dir);
    for (;;);
  }

  *count(total: number, dir?: string): Generator<number> {
    try {
      for (let n = 0; n < total; n++) yield n;
    } finally {
      if (dir) mark(dir, 'closed');
    }
  }

  place() {
    const { actorId, index, parallelism } = context();
    return { actorId, index, parallelism };
  }
}

const Workers = actor(Worker, { idleTimeoutMs: 300 });

test("a caller's calls run in order, with inherited methods, and refs as arguments", async () => {
  const late = remote(() => sleep(300, 'late')).remote();
  const log = Workers.remote(put('first'));
  const refs = [log.add.remote(late), ...upTo(500).map((x) => log.add.remote(x))];
  expect(await get(refs)).toEqual(upTo(501).map((x) => x + 2));
  expect(await log.read.remote()).toEqual(['first', 'late', ...upTo(500)]);
  expect(await remote((length: number) => -length).remote(log.add.remote(0))).toBe(-503);
});

test('large arguments, results and state arrive, and a ref in the state outlasts a sleep', async () => {
  const log = Workers.remote(put(Buffer.alloc(1e6, 1)));
  await get([log.add.remote(Buffer.alloc(2e6, 2)), log.add.remote([put(Buffer.alloc(3e6, 3))])]);
  await until(async () => (await listActors()).every(({ state }) => state !== 'awake'));
  const [a, b, [c]] = (await log.read.remote()) as [Buffer, Buffer, [ObjectRef<Buffer>]];
  expect([a, b, await c].map((bytes) => [bytes.length, bytes.at(-1)])).toEqual([
    [1e6, 1],
    [2e6, 2],
    [3e6, 3],
  ]);
});

test('a call that throws, names no method or has a failed ref fails alone', async () => {
  const log = Workers.remote();
  const failed = log.fail.remote();
  const others = [
    log.add.remote(failed),
    (log as never as { ad: typeof log.add }).ad.remote(1),
    log.add.remote('kept'),
  ];
  const error = await failed.catch((thrown) => thrown);
  expect(error).toBeInstanceOf(TaskError);
  expect(error).toMatchObject({ message: 'Worker.fail() failed: RangeError: no', cause: { code: 'E_NO' } });
  expect(error.cause.stack).toContain('actors.test.ts');
  await expect(others[0]).rejects.toBe(error);
  await expect(others[1]).rejects.toThrow('no method "ad". The nearest is `add`');
  expect(await log.read.remote()).toEqual(['kept']);
});

test('tasks, map items and other actors call through a handle, each in its own order', async () => {
  const log = Workers.remote();
  const burst = (target: ActorHandle<Log>, who: string) => get(upTo(20).map((x) => target.add.remote([who, x])));
  const Other = actor(
    class {
      run = 0;
      go(target: ActorHandle<Log>) {
        return burst(target, 'actor');
      }
    },
  );
  await Promise.all([
    remote(burst).remote(log, 'task'),
    map(() => burst(log, 'item'), range(1)),
    Other.remote().go.remote(log),
  ]);
  const items = (await log.read.remote()) as [string, number][];
  for (const who of ['task', 'item', 'actor'])
    expect(items.filter(([one]) => one === who).map(([, x]) => x)).toEqual(upTo(20));
});

test.each([undefined, freshName()])('an actor starts tasks, maps and actors (name: %s)', async (name) => {
  const double = remote((x: number) => 2 * x);
  class Boss {
    helper = Workers.remote('hired');

    async run(x: number) {
      await this.helper.add.remote(await double.remote(x));
      return map((y) => y + x, range(3));
    }

    report() {
      return this.helper.read.remote();
    }
  }
  const boss = actor(Boss, { name, idleTimeoutMs: 0 }).remote();
  expect([await boss.run.remote(1), await boss.run.remote(5)]).toEqual([
    [1, 2, 3],
    [5, 6, 7],
  ]);
  expect(await boss.report.remote()).toEqual(['hired', 2, 10]);
  await kill(boss);
});

test('an actor that a task made outlives that task', async () => {
  const log = await remote(() => Workers.remote('made')).remote();
  expect(await log.read.remote()).toEqual(['made']);
});

test('a generator method streams, does not block a reader who calls in between, and ends when that leaves', async () => {
  const [dir, log] = [freshDir(), Workers.remote()];
  const seen: number[] = [];
  for await (const n of log.count.remote(100)) if (seen.push(n) === 1) await log.add.remote('between');
  expect([seen, await log.count.remote(3)]).toEqual([upTo(100), upTo(3)]);
  for await (const n of log.count.remote(Number.POSITIVE_INFINITY, dir)) if (n === 40) break;
  expect(await log.read.remote()).toEqual(['between']);
  await untilMarked(dir, 'closed');
});

test('a cancelled call never starts, or is stopped and undone, and its neighbours run once', async () => {
  const [dir, log] = [freshDir(), Workers.remote()];
  const [, spinning, queued] = [
    log.add.remote('before'),
    log.spin.remote(dir),
    log.add.remote('queued'),
    log.add.remote('after'),
  ];
  await until(() => marks(dir).length > 0);
  await cancel(queued);
  await cancel(spinning);
  for (const ref of [spinning, queued]) await expect(ref).rejects.toBeInstanceOf(TaskCancelledError);
  expect(await log.read.remote()).toEqual(['before', 'after']);
  expect(marks(dir).map(Number).map(isRunning)).toEqual([false]);
});

test('cancelling a call cancels the task that it waits for', async () => {
  const dir = freshDir();
  const endless = remote(() => sleep(100_000, markProcess(dir)));
  const ref = actor(
    class {
      wait() {
        return endless.remote();
      }
    },
  )
    .remote()
    .wait.remote();
  await until(() => marks(dir).length > 0);
  await cancel(ref);
  await until(() => !isRunning(Number(marks(dir)[0])));
  await expect(ref).rejects.toBeInstanceOf(TaskCancelledError);
});

test('calls overlap up to the limit of their group, and a full group delays no other', async () => {
  const [dir, counted] = [freshDir(), freshDir()];
  class Server extends Worker {
    async nap() {
      mark(counted, 'start');
      await sleep(150);
      mark(counted, 'end');
    }
  }
  const server = actor(Server, {
    maxConcurrency: 3,
    concurrencyGroups: { io: 2, spare: 1 },
    methods: { gate: { group: 'io' } },
  }).remote();
  const gated = upTo(4).map((x) => server.gate.remote(dir, `io ${x}`));
  const moved = server.gate.options({ group: 'spare' }).remote(dir, 'spare');
  await untilMarked(dir, 'io 0', 'io 1', 'spare');
  await get(upTo(7).map(() => server.nap.remote()));
  expect([mostAtOnce(counted), marks(dir).length]).toEqual([3, 3]);
  await expect(server.nap.options({ group: 'oi' }).remote()).rejects.toThrow(/no group "oi".*"io", "spare"/);
  mark(dir, 'open');
  expect(await get([...gated, moved])).toEqual(['io 0', 'io 1', 'io 2', 'io 3', 'spare']);
});

test('a call goes to the least busy replica, and each can be reached by itself', async () => {
  const [dir, pool] = [freshDir(), Workers.options({ replicas: 3 }).remote()];
  const replicas = replicasOf(pool);
  const places = await get(replicas.map((one) => one.place.remote()));
  expect(places).toMatchObject(upTo(3).map((index) => ({ index, parallelism: 3 })));
  expect(new Set(places.map(({ actorId }) => actorId)).size).toBe(3);
  const busy = replicas[1]?.gate.remote(dir, 'busy');
  const chosen: number[] = [];
  for (const _ of upTo(4)) chosen.push((await pool.place.remote()).index);
  mark(dir, 'open');
  expect([ascending(chosen), await busy]).toEqual([[0, 0, 2, 2], 'busy']);
});

test('actors at work take no slot from tasks', async () => {
  const dir = freshDir();
  const gated = upTo(3).map((x) => Workers.remote().gate.remote(dir, String(x)));
  await untilMarked(dir, 0, 1, 2);
  await remote(() => mark(dir, 'open')).remote();
  expect(await get(gated)).toEqual(['0', '1', '2']);
});

test('a name finds one actor until it is killed, and is then free', async () => {
  const name = `${freshName()} ../\u001b[31m<é>`;
  const Named = Workers.options({ name });
  await expect(getActor(name)).rejects.toThrow('There is no actor named');
  const log = Named.remote('first');
  expect(await Named.options({ getIfExists: true }).remote('second').read.remote()).toEqual(['first']);
  await expect(Named.remote().read.remote()).rejects.toThrow(/already.*getIfExists/);
  expect(await remote(async () => (await getActor<Worker>(name)).add.remote('task')).remote()).toBe(2);
  await expect(log.add.remote([put(1)])).rejects.toThrow('outlives drivers');
  const { actorId: id } = await log.place.remote();
  expect(await listActors()).toContainEqual(expect.objectContaining({ id, class: 'Worker', name, restarts: 0 }));

  const dir = freshDir();
  const running = log.spin.remote(dir);
  await until(() => marks(dir).length > 0);
  await kill(log);
  for (const ref of [running, log.read.remote()]) await expect(ref).rejects.toThrow(ActorDiedError);
  await until(() => !isRunning(Number(marks(dir)[0])));
  await expect(getActor(name)).rejects.toThrow('There is no actor named');
  expect(await Named.remote('again').read.remote()).toEqual(['again']);
});

test('what cannot be an actor, or an option of one, is refused at once', () => {
  expect(() =>
    actor(
      class {
        // biome-ignore lint/suspicious/noThenProperty: it is what is refused.
        then() {}
      },
    ),
  ).toThrow('cannot be named `then`');
  expect(() => actor((() => {}) as never)).toThrow('expected a class');
  expect(() => actor(Log, { maxRestart: 1 } as never)).toThrow('maxRestarts');
  expect(() => actor(Log, { getIfExists: true }).remote()).toThrow('needs a `name`');
  expect(() => actor(Log, { methods: { ad: {} } }).remote()).toThrow('no such method');
  expect(() => actor(Log).remote(new WeakMap())).toThrow('argument 1 of the constructor of Log');
});
