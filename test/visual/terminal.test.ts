// The progress bar in a real terminal.
import { execFileSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, onTestFinished, test, vi } from 'vitest';
import { freshDir } from '../support/folders.js';
import { mark } from '../support/marks.mjs';
import { script } from '../support/programs.js';

function watch(dir: string, redirection?: string): (...args: string[]) => string {
  return inTerminal(dir, [process.execPath, ...script('watched', { dir })], redirection);
}

/** Starts a program in a terminal, with `redirection` after it. */
function inTerminal(dir: string, program: string[], redirection = ''): (...args: string[]) => string {
  const tmux = (...args: string[]): string =>
    execFileSync('tmux', ['-u', '-f', '/dev/null', '-S', join(dir, 'socket'), ...args], { encoding: 'utf8' });
  const command = ['sh', '-c', `"$@" ${redirection}; read _`, '-', ...program];
  tmux('new-session', '-d', '-x', '100', '-y', '20', ...command);
  onTestFinished(() => void tmux('kill-server'));
  return tmux;
}

test("several bars stay below the script's and the workers' output, fit a narrow window, and leave no trace", async () => {
  const dir = freshDir();
  const tmux = watch(dir);
  const shows = (...lines: (string | RegExp)[]): Promise<void> =>
    vi.waitFor(() => {
      const screen = tmux('capture-pane', '-p').trimEnd().split('\n');
      expect(screen).toEqual(lines.map((line) => (line instanceof RegExp ? expect.stringMatching(line) : line)));
    }, 30_000);

  const bars = [
    /^task\(\) {2}░+ {2}0\/1 {2}1 in flight$/,
    /^known\(\) {2}█+░+ {2}2\/4 {2}1 failed {2}1 in flight {2}[\d.]+\/s {2}\d+ s left$/,
    /^unknown\(\) {2}1.* 1 in flight {2}[\d.]+\/s/,
  ];
  const [task, known, unknown] = bars as [RegExp, RegExp, RegExp];
  const printed = ['unfinished'];
  await shows(...printed, known, unknown, task);
  mark(dir, 'task');
  printed.push('[task() task 0] from a task');
  await shows(...printed, known, unknown, task);
  mark(dir, 'print');
  printed.push('from the script');
  await shows(...printed, known, unknown, task);
  tmux('resize-window', '-x', '30');
  await vi.waitFor(
    () => expect(tmux('capture-pane', '-p')).toMatch(/^2\/4 {2}1 failed {2}\d+ s left\n.*\n.*0\/1.*\n\n/m),
    30_000,
  );
  tmux('resize-window', '-x', '100');
  await vi.waitFor(() => expect(tmux('capture-pane', '-p')).toContain('░'.repeat(30)), 30_000);
  mark(dir, 'end');
  const ended = /^(un)?known\(\) .* in [\d.]+ m?s$/;
  await vi.waitFor(() => expect(tmux('capture-pane', '-p')).toContain('over'), 30_000);
  expect(tmux('capture-pane', '-p').trimEnd().split('\n').slice(-3)).toEqual([
    expect.stringMatching(ended),
    expect.stringMatching(ended),
    'over',
  ]);
});

test('the bars are erased before a line goes into a pipe, and then drawn again', async () => {
  const dir = freshDir();
  const [tmux, sent] = [watch(dir, '| cat'), join(dir, 'sent')];
  mark(dir, 'task');
  await vi.waitFor(() => expect(tmux('capture-pane', '-p')).toMatch(/from a task.*2\/4 .*0\/1/s), 30_000);
  await sleep(500);
  tmux('pipe-pane', `cat > ${sent}`);
  mark(dir, 'print');
  // Whether `cat` gets its turn before they are back is up to the machine, so this reads what the terminal was sent.
  await vi.waitFor(
    () => expect(readFileSync(sent, 'utf8').split('\r\x1b[J')[1]).toMatch(/from the script.*2\/4/s),
    30_000,
  );
  mark(dir, 'end');
  await vi.waitFor(() => expect(tmux('capture-pane', '-p')).toContain('over'), 30_000);
});

test("a study's bar shows the best trial so far", async () => {
  const dir = freshDir();
  const options = { trials: 12, seed: 5, concurrency: 1 };
  const tmux = inTerminal(dir, [
    'env',
    `DIR=${dir}`,
    'GATE_AT=9',
    process.execPath,
    ...script('studying', { options }),
  ]);
  const bar = /^objective\(\) .* \d\/12 .*best [\d.]+ x=[\d.]+ n=\d/;
  await vi.waitFor(() => expect(tmux('capture-pane', '-p')).toMatch(bar), 30_000);
  mark(dir, 'open');
  await vi.waitFor(() => expect(tmux('capture-pane', '-p')).toContain('"state"'), 30_000);
});
