// How workers and tests tell each other what has happened: lines appended to a file that both can see.
import { appendFileSync, existsSync, readFileSync, readlinkSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';

export function marks(dir) {
  const path = join(dir, 'marks');
  return existsSync(path) ? readFileSync(path, 'utf8').split('\n').slice(0, -1) : [];
}

export function mark(dir, text) {
  appendFileSync(join(dir, 'marks'), `${text}\n`);
}

/** This process's id as the test sees it. In the Lambda sandbox, `process.pid` would name some other process. */
export function processId() {
  const link = '/var/outer-proc/self';
  return existsSync(link) ? Number(readlinkSync(link)) : process.pid;
}

export function markProcess(dir) {
  mark(dir, processId());
}

/** Leaves a mark, and says how many like it there now are. */
export function countedMark(dir, text) {
  mark(dir, text);
  return marks(dir).filter((one) => one === String(text)).length;
}

export async function until(condition) {
  for (const deadline = Date.now() + 100_000; !(await condition()); await sleep(10)) {
    if (Date.now() > deadline) throw new Error(`Never came true: ${condition}`);
  }
}

export function untilMarked(dir, ...texts) {
  return until(() => texts.every((text) => marks(dir).includes(String(text))));
}

/** The most that were between a `start` mark and its `end` at once. */
export function mostAtOnce(dir) {
  let [now, most] = [0, 0];
  for (const text of marks(dir)) {
    now += Number(text === 'start') - Number(text === 'end');
    most = Math.max(most, now);
  }
  return most;
}
