// Actors on real processes that are killed.
import { execFileSync } from 'node:child_process';
import { access } from 'node:fs/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import { ActorDiedError, actor, get, getActor, listActors, remote, shutdown } from 'fanray';
import { expect, test } from 'vitest';
import { Random } from '../simulation/random.js';
import { freshDir, freshName } from '../support/folders.js';
import { Ledger } from '../support/ledger.js';
import { mark, marks, until, untilMarked } from '../support/marks.mjs';
import { isRunning, script, start } from '../support/programs.js';
import { upTo } from '../support/results.js';

test('a counter whose runners and executors get SIGKILL loses no call, and applies none twice', async () => {
  const [dir, random] = [freshDir(), new Random(8)];
  const ledger = actor(Ledger, { maxRestarts: Number.POSITIVE_INFINITY }).remote();
  const outcomes = upTo(600).map((entry) => ledger.add.remote(entry, 3, dir).catch((error) => error));
  for (let kills = 0, killed = ''; kills < 8; kills++) {
    await until(() => (marks(dir).at(-1) ?? '') !== killed);
    await sleep(random.between(0, 60));
    killed = marks(dir).at(-1) as string;
    const pids = killed.split(' ').map(Number);
    process.kill(pids[kills % 2] as number, 'SIGKILL');
    await until(() => !isRunning(pids[0] as number));
  }
  const results = await Promise.all(outcomes);
  const delivered = upTo(600).filter((entry) => !(results[entry] instanceof ActorDiedError));
  expect(delivered.length).toBeGreaterThanOrEqual(592);
  expect((await ledger.read.remote()).entries).toEqual(delivered);
  expect(delivered.map((entry) => results[entry])).toEqual(delivered.map((_, at) => at + 1));
  expect((await listActors())[0]?.restarts).toBe(8);
});

test("the endless call of a script that was killed is undone, and does not block a named actor's next caller", async () => {
  const [dir, name] = [freshDir(), freshName()];
  const { child, ended } = start(process.execPath, script('named-actor', { name, dir, method: 'spin' }));
  await until(() => marks(dir).length > 0);
  child.kill('SIGKILL');
  await ended;
  expect([await (await getActor(name)).read?.remote(), marks(dir).map(Number).map(isRunning)]).toEqual([0, [false]]);
});

test('a script that was blocked while another made many calls still reaches the actor', async () => {
  const name = freshName();
  const counting = (calls: number) => script('named-actor', { name, getIfExists: true, method: 'count', calls });
  execFileSync(process.execPath, counting(1));
  const handle = await getActor(name);
  expect(await handle.count?.remote()).toBe(2);
  // After I/O, the next call is written before the timer of a poll can fire.
  await access(process.execPath);
  execFileSync(process.execPath, counting(100));
  expect(await handle.count?.remote()).toBe(103);
});

test('calls that wait for each other still overlap after the script that woke their actor has ended', async () => {
  const [dir, name] = [freshDir(), freshName()];
  const { child, ended } = start(
    process.execPath,
    script('named-actor', { name, dir, method: 'gate', maxConcurrency: 9 }),
  );
  await untilMarked(dir, 'gate');
  const handle = await getActor(name);
  const [first, later] = [freshDir(), freshDir()];
  const slow = handle.gate?.remote(first);
  await untilMarked(first, 'gate');
  mark(dir, 'open');
  await until(() => child.exitCode !== null);
  const waiting = handle.gate?.remote(later);
  await untilMarked(later, 'gate');
  mark(first, 'open');
  await slow;
  expect(await handle.read?.remote()).toBe(0);
  mark(later, 'open');
  await Promise.all([waiting, ended]);
});

test('50 actors work at once, and tasks run beside them', async () => {
  const ledgers = upTo(50).map(() => actor(Ledger).remote());
  const task = remote((x: number) => x).remote(7);
  for (const round of upTo(3))
    expect(await get(ledgers.map((one) => one.add.remote(round, 0)))).toEqual(new Array(50).fill(round + 1));
  expect(await task).toBe(7);
  await shutdown();
});
