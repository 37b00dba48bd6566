// The files in which the local backend keeps its rows: what is synced, and what they survive.
import { cpSync, readdirSync, utimesSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { actor, deleteCheckpoint, get, imap, init, listActors, listCheckpoints, map, range, shutdown } from 'fanray';
import { open } from 'lmdb';
import { describe, expect, test } from 'vitest';
import { freshDir } from '../support/folders.js';
import { until } from '../support/marks.mjs';
import { isRunning, output } from '../support/programs.js';
import { drain, upTo } from '../support/results.js';

/** Closing a file gives up the process's locks on it, so that LMDB takes the next process for the only one. */
function readEveryFile(dir: string): void {
  cpSync(dir, freshDir(), { recursive: true });
}

/** Each transaction in the folder's own file is one sync, and no other file is synced. */
async function countSyncs(dir: string): Promise<number> {
  const db = open({ path: join(dir, 'records.mdb'), readOnly: true });
  const { lastTxnId } = db.getStats() as { lastTxnId: number };
  await db.close();
  return lastTxnId;
}

test.each([
  [undefined, 0],
  ['job', 200],
])('with the checkpoint %s, 200 batches cost %i syncs and a few', async (checkpoint, needed) => {
  const dir = freshDir();
  await init({ dir });
  await map((x) => x, range(200), { batchSize: 1, checkpoint });
  await shutdown();
  expect((await countSyncs(dir)) - needed).toSatisfy((more: number) => more >= 0 && more < 30);
  expect(readdirSync(join(dir, 'running'))).toEqual([]);
});

class Counter {
  n = 0;
  add(): number {
    return ++this.n;
  }
  executor(): number {
    return process.ppid;
  }
}

test.each([
  [undefined, 0],
  ['kept', 200],
])('with the name %s, 100 calls to an actor cost %i syncs and a few', async (name, needed) => {
  const dir = freshDir();
  await init({ dir });
  const counter = actor(Counter, { name }).remote();
  for (const before of upTo(100)) expect(await counter.add.remote()).toBe(before + 1);
  await shutdown();
  expect((await countSyncs(dir)) - needed).toSatisfy((more: number) => more >= 0 && more < 30);
});

describe("the unsynced file of a folder's unnamed actors", () => {
  const backdate = (dir: string): void => utimesSync(join(dir, 'unsynced/records.mdb'), 0, 0);

  test('is replaced after a power cut, and named actors keep their state', async () => {
    const dir = freshDir();
    const executors: number[] = [];
    const addToBoth = async (): Promise<number[]> => {
      await init({ dir });
      const counters = [actor(Counter).remote(), actor(Counter, { name: 'kept', getIfExists: true }).remote()];
      executors.push(...(await get(counters.map((counter) => counter.executor.remote()))));
      return get(counters.map((counter) => counter.add.remote())).finally(shutdown);
    };
    expect(await addToBoth()).toEqual([1, 1]);
    await until(() => !executors.some(isRunning));
    writeFileSync(join(dir, 'unsynced/records.mdb'), Buffer.alloc(65_536, 'corrupt'));
    backdate(dir);
    expect(await addToBoth()).toEqual([1, 2]);
  });

  test.each<[string, (dir: string) => void]>([
    ['the clock has been put forward', backdate],
    ['the script has read every file of its folder', readEveryFile],
  ])('is kept while it is in use, though %s', async (_, disturb) => {
    const dir = freshDir();
    await init({ dir });
    const counter = actor(Counter, { idleTimeoutMs: 1 }).remote();
    const [first, executor] = await get([counter.add.remote(), counter.executor.remote()]);
    while ((await listActors())[0]?.state !== 'asleep') await sleep(10);
    process.kill(executor, 'SIGKILL');
    await until(() => !isRunning(executor));
    disturb(dir);
    expect([first, await counter.add.remote()]).toEqual([1, 2]);
  });
});

function useRecords(dir: string, settings: object = {}): Promise<string> {
  const args = ['--import', 'tsx', 'test/scripts/lmdb-process.ts', JSON.stringify({ dir, ...settings })];
  return output(process.execPath, args);
}

test('a process can open the file of records just as the last other one closes it', async () => {
  const dir = freshDir();
  writeFileSync(join(dir, 'counting'), '');
  await expect(Promise.all(upTo(2).map(() => useRecords(dir, { opens: 1000 })))).resolves.toEqual(['', '']);
});

test('no write is lost while other processes open the file of records', async () => {
  const dir = freshDir();
  const [counted] = await Promise.all([useRecords(dir), useRecords(dir, { opens: 300 })]);
  const { writes, stored } = JSON.parse(counted);
  expect(writes).toBeGreaterThan(0);
  expect(stored).toBe(writes);
});

test.each([
  ['its workers start', []],
  ['another process has opened and closed the folder', ['dist/cli.cjs', 'ls', 'actors']],
])('a script that has read every file of its folder keeps a checkpoint, when next %s', async (_, other) => {
  const dir = freshDir();
  const double = (x: number): number => 2 * x;
  await init({ dir });
  await listActors();
  readEveryFile(dir);
  if (other.length > 0) await output(process.execPath, [...other, '--dir', dir]);
  const run = () => drain(imap(double, range(50), { checkpoint: 'kept', batchSize: 1 }));
  expect((await run()).results).toEqual(upTo(50).map(double));
  await init({ dir });
  expect(await run()).toMatchObject({ results: upTo(50).map(double), stats: { invocations: 0 } });
});

test.each<[string, () => Promise<unknown>, string[]]>([
  ['lists', async () => {}, ['kept']],
  ['deletes', () => deleteCheckpoint('kept'), []],
])(
  'a script that has read its folder %s a checkpoint after another process has come and gone',
  async (_, act, left) => {
    const dir = freshDir();
    const names = async (): Promise<string[]> => (await listCheckpoints()).map(({ name }) => name);
    await init({ dir });
    await map((x) => x, [1], { checkpoint: 'kept' });
    await init({ dir });
    expect(await names()).toEqual(['kept']);
    readEveryFile(dir);
    await output(process.execPath, ['dist/cli.cjs', 'ls', 'actors', '--dir', dir]);
    await act();
    expect(await names()).toEqual(left);
  },
);
