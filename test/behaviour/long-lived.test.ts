// What a driver that lives long, or lives inside a server, must not suffer from.
import { AsyncLocalStorage } from 'node:async_hooks';
import { getEventListeners } from 'node:events';
import { type ActorHandle, actor, getActor, init, kill, listActors, map, remote, shutdown } from 'fanray';
import { afterAll, beforeAll, expect, test, vi } from 'vitest';
import { lookUp } from '../../src/actors/store/registry.js';
import { readRow } from '../../src/backends/ports.js';
import { leaseKey, type Registration } from '../../src/protocol/actors.js';
import type { Row } from '../../src/protocol/rows.js';
import { freshDir, freshName } from '../support/folders.js';
import { mark, until, untilMarked } from '../support/marks.mjs';
import { script, start } from '../support/programs.js';
import { upTo } from '../support/results.js';
import { openStored, type Stored } from '../support/stored.js';

let stored: Stored;
beforeAll(async () => {
  stored = await openStored();
});
afterAll(() => stored.close());

test('captured values are deleted once nothing needs them', async () => {
  const tag = freshName();
  // Other tests share the stack's bucket.
  const holding = async (): Promise<number> => {
    const keys = [...(await stored.list('code/')), ...(await stored.list('scratch/'))].filter(
      (key) => !before.has(key) && /code|captured/.test(key),
    );
    const blobs = await Promise.all(keys.map((key) => stored.blobs.get(key)));
    return blobs.filter((blob) => blob?.includes(tag)).length;
  };
  const before = new Set([...(await stored.list('code/')), ...(await stored.list('scratch/'))]);
  for (const n of upTo(8)) {
    const table = Buffer.from(`${n}${tag}`.repeat(1000));
    expect(await map((at: number) => table[at], [0])).toEqual([48 + n]);
  }
  await until(async () => (await holding()) === 4);
  const large = tag.repeat(1000);
  const reader = actor(
    class {
      read() {
        return large.length;
      }
    },
  ).remote();
  expect(await reader.read.remote()).toBe(large.length);
  expect(await remote(() => large[0]).remote()).toBe('t');
  await shutdown();
  expect(await holding()).toBe(0);
});

class Waiter {
  async wait(dir: string) {
    mark(dir, 'waiting');
    await untilMarked(dir, 'go');
    return 'done';
  }
}

test("a damaged actor's row fails only its own calls, and it can still be killed", async () => {
  const [dir, ownDir, name] = [freshDir(), freshDir(), freshName()];
  const sound = actor(Waiter).remote().wait.remote(dir);
  const spoilt = actor(Waiter, { name }).remote().wait.remote(ownDir);
  await Promise.all([untilMarked(dir, 'waiting'), untilMarked(ownDir, 'waiting')]);
  const key = leaseKey((await lookUp(stored, { name }))?.actor as Registration, 0);
  await stored.records.put({ row: { ...((await readRow(stored.records, key)) as Row), owner: 'x', body: '{' } });
  await expect(spoilt).rejects.toThrow('is damaged');
  expect((await listActors()).map((one) => one.name)).not.toContain(name);
  mark(dir, 'go');
  expect(await sound).toBe('done');
  await kill(await getActor(name));
  await expect(getActor(name)).rejects.toThrow('There is no actor named');
});

test('a killed actor is still dead after the driver has forgotten it', async () => {
  // Each is killed before it can start, as it waits for a resource that the first one holds.
  await init({ resources: { one: 1 } });
  const all = upTo(36).map(() => actor(Waiter, { resources: { one: 1 } }).remote());
  for (const one of all.toReversed()) await kill(one);
  await expect(all.at(0)?.wait.remote('')).rejects.toThrow('it was killed by kill()');
  await expect(all.at(-1)?.wait.remote('')).rejects.toThrow('it was killed, or has ended with its driver');
  await shutdown();
});

test('an actor that awaits a call to itself is told, and one that only sends such a call is not', async () => {
  class Looper {
    pings = 0;
    ping() {
      return ++this.pings;
    }
    async awaits(self: ActorHandle<Looper>): Promise<number> {
      return await self.ping.remote();
    }
    sends(self: ActorHandle<Looper>): void {
      self.ping.remote().catch(() => {});
    }
  }
  const looper = actor(Looper).remote();
  await expect(looper.awaits.remote(looper)).rejects.toThrow('Call this.ping() directly');
  await looper.sends.remote(looper);
  await until(async () => (await looper.ping.remote()) > 2);
});

test('the second of two scripts on one checkpoint is told, and one that comes after them is not', async () => {
  const [dir, checkpoint] = [freshDir(), freshName()];
  const run = (count: number) =>
    start(process.execPath, script('checkpointed', { dir, gateAt: 0, items: upTo(count), options: { checkpoint } }));
  const first = run(1);
  await untilMarked(dir, 0);
  const second = run(2);
  await untilMarked(dir, 1);
  mark(dir, 'open');
  expect((await first.ended).stderr).toBe('');
  expect((await second.ended).stderr).toContain('FANRAY_CHECKPOINT_IN_USE');
  expect(await run(3).ended).toMatchObject({ status: 0, stderr: '' });
});

test('a map settles under fake timers', async () => {
  vi.useFakeTimers();
  try {
    expect(await map((x: number) => x + 1, [1, 2], { timeoutMs: 60_000 })).toEqual([2, 3]);
  } finally {
    vi.useRealTimers();
  }
});

test("concurrent callers' callbacks see their own context, and one signal gets one listener", async () => {
  const [storage, { signal }] = [new AsyncLocalStorage<number>(), new AbortController()];
  const seen = upTo(25).map(() => new Set<unknown>());
  const calls = upTo(25).map((n) =>
    storage.run(n, () => map(Math.abs, [1], { signal, onProgress: () => void seen[n]?.add(storage.getStore()) })),
  );
  expect(getEventListeners(signal, 'abort')).toHaveLength(1);
  await Promise.all(calls);
  expect(seen).toEqual(upTo(25).map((n) => new Set([n])));
});
