// The mechanisms that batches and actors share, for reading and writing rows at the right times.
import { beforeEach, expect, test } from 'vitest';
import { BatchingWriter } from '../../src/common/batching-writer.js';
import { sleep } from '../../src/common/clock.js';
import { Heartbeat, isPresumedDead } from '../../src/common/heartbeat.js';
import { PollingLoop, type PollResult } from '../../src/common/polling-loop.js';
import { ManualClock } from '../support/manual-clock.js';

let clock: ManualClock;
let times: number[];

beforeEach(() => {
  clock = new ManualClock();
  times = [];
});

async function record(tookMs = 0): Promise<void> {
  times.push(Math.round(clock.now()));
  await sleep(clock, tookMs);
}

function startLoop(results: PollResult[] = [], tookMs = 0): PollingLoop {
  const poll = () => record(tookMs).then(() => results.shift() ?? 'unchanged');
  const loop = new PollingLoop(clock, { poll, waitRange: () => [100, 200] });
  loop.start();
  return loop;
}

test('polls come further apart while nothing changes, up to the longest wait', async () => {
  startLoop();
  await clock.advance(800);
  expect(times).toEqual([100, 230, 399, 599, 799]);
});

test('a change brings back the shortest wait, and what is left unread is read at once', async () => {
  startLoop(['unchanged', 'changed', 'more']);
  await clock.advance(340);
  expect(times).toEqual([100, 230, 330, 330]);
});

test('hints during a poll lead to one more poll, after it', async () => {
  const loop = startLoop([], 50);
  await clock.advance(110);
  loop.hint();
  loop.hint();
  await clock.advance(150);
  expect(times).toEqual([100, 150]);
});

test('a loop that is stopped during a poll leaves no timer', async () => {
  const loop = startLoop(['changed'], 50);
  await clock.advance(110);
  loop.stop();
  await clock.advance(1000);
  expect([times, clock.pending]).toEqual([[100], 0]);
});

test('any write counts as a heartbeat, and none comes before the first write or after the stop', async () => {
  const heartbeat = new Heartbeat(clock, 100, record);
  for (const ms of [500, 150]) {
    await clock.advance(ms);
    heartbeat.write(async () => {});
  }
  await clock.advance(150);
  heartbeat.stop();
  await clock.advance(1000);
  expect(times).toEqual([600, 750]);
});

test('a worker is presumed dead after 20 s of silence, or later if its heartbeats are far apart', () => {
  expect([isPresumedDead(20_000, 2000), isPresumedDead(20_001, 2000)]).toEqual([false, true]);
  expect([isPresumedDead(75_000, 30_000), isPresumedDead(75_001, 30_000)]).toEqual([false, true]);
});

test('requests that gather during a write share the next one, which keeps its distance', async () => {
  const writer = new BatchingWriter(clock, 100, () => record(30));
  writer.request();
  await clock.advance(10);
  const ends = Promise.all(
    [writer.request(), writer.request(), writer.flushed()].map((done) => done.then(() => clock.now())),
  );
  await clock.advance(1000);
  expect([times, await ends]).toEqual([
    [0, 100],
    [130, 130, 130],
  ]);
});
