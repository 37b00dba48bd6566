import { expect, inject, test } from 'vitest';
import { start } from '../support/programs.js';

/** Only on this machine do the executors' lines reach the script's stderr. */
const isLocal = inject('backend') === 'local';

async function traceOf(source: string, NODE_DEBUG?: string): Promise<string> {
  const script = `import { actor, map } from 'fanray'; ${source}`;
  const { status, stderr } = await start(process.execPath, ['--input-type=module', '-e', script], {
    env: { NODE_DEBUG },
  }).ended;
  expect(status).toBe(0);
  return stderr
    .split('\n')
    .filter((line) => line.startsWith('FANRAY '))
    .join('\n');
}

test('NODE_DEBUG=fanray follows a batch from its sending to its result, and shows no value', async () => {
  const source = "await map(function shout(word) { return word.toUpperCase(); }, ['secret']);";
  const trace = await traceOf(source, 'fanray');
  expect(trace).toMatch(/batch (\S+): sending 1 items of shout\(\).*batch \1: done, with 1 outcomes/s);
  if (isLocal) expect(trace).toMatch(/sending.*running 1 items.*recording 1 outcomes.*done/s);
  expect(trace).not.toMatch(/secret/i);
  expect(await traceOf(source)).toBe('');
});

test('NODE_DEBUG=fanray follows a call to an actor, with its waking', async () => {
  const trace = await traceOf('await actor(class Counter { add() { return 1; } }).remote().add.remote();', 'fanray');
  expect(trace).toMatch(/sending call (\d+), Counter\.add\(\).*call \1 has/s);
  expect(trace).toMatch(/waking it/);
  if (isLocal) expect(trace).toMatch(/waking it.*awake.*read call.*committed/s);
});
