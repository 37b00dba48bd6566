import { setTimeout as sleep } from 'node:timers/promises';
import { CheckpointError, deleteCheckpoint, map, put, remote, TaskTimeoutError } from 'fanray';
import { choice, grid, integer, logUniform, type Study, type Trial, tune, uniform } from 'fanray/tune';
import { expect, test } from 'vitest';
import { freshDir, freshName } from '../support/folders.js';
import { countedMark, mark, marks, mostAtOnce, until } from '../support/marks.mjs';
import { script, scriptResult, start } from '../support/programs.js';
import { rejection } from '../support/results.js';
import { warningsOf } from '../support/warnings.js';

const quiet = { onTrial: () => {} };
const states = ({ trials }: Study<unknown>): string[] => trials.map(({ state, steps }) => `${state} ${steps}`);

test('every combination of the grids is run `trials` times, with constants and nested domains in their places', async () => {
  const space = {
    a: grid([1, 2]),
    model: { b: grid(['x', 'y']), sizes: [integer(1, 2), 9] },
    rate: logUniform(0.01, 1),
    tags: ['t'],
  };
  const seen: Trial<unknown>[] = [];
  const study = await tune(async ({ a, rate }) => a + rate, space, {
    trials: 2,
    goal: 'max',
    onTrial: (one) => seen.push(one),
  });
  expect(study.trials.map(({ config }) => `${config.a}${config.model.b}`).join()).toBe('1x,1y,2x,2y,1x,1y,2x,2y');
  for (const { config, ...rest } of study.trials) {
    expect(rest).toEqual({ score: config.a + config.rate, steps: 1, state: 'done' });
    expect(config).toMatchObject({ model: { sizes: [expect.toBeOneOf([1, 2]), 9] }, tags: ['t'] });
  }
  const [{ config, score }] = study.trials.toSorted((one, other) => other.score - one.score) as [Trial<unknown>];
  expect(study.best).toEqual({ config, score });
  expect(new Set(seen)).toEqual(new Set(study.trials));
});

test('trials run in parallel, within their concurrency, and can share a ref', async () => {
  const dir = freshDir();
  async function objective({ x, data }: { x: number; data: PromiseLike<number> }): Promise<number> {
    mark(dir, 'start');
    await until(() => marks(dir).length >= 3);
    mark(dir, 'end');
    return x + (await data);
  }
  const { best } = await tune(objective, { x: uniform(0, 1), data: put(10) }, { trials: 6, concurrency: 3 });
  expect([mostAtOnce(dir), Math.floor(best.score)]).toEqual([3, 10]);
});

test('a trial that throws, crashes, hangs or gives no number is recorded, and the study goes on', async () => {
  function* objective({ how }: { how: string }): Generator<number> {
    yield 5;
    if (how === 'throw') throw new RangeError('no');
    if (how === 'crash') process.exit(1);
    while (how === 'hang');
    yield { nan: Number.NaN, object: { loss: 1 } as never, fine: 2 }[how] as number;
  }
  const space = { how: grid(['throw', 'crash', 'hang', 'nan', 'object', 'fine']) };
  let study!: Study<unknown>;
  const warnings = await warningsOf(
    async () => (study = await tune(objective, space, { timeoutMs: 4000, crashRetries: 0 })),
  );
  expect(states(study)).toEqual(['failed 1', 'failed 0', 'failed 0', 'failed 2', 'failed 2', 'done 2']);
  expect(study.trials.map(({ error }) => error)).toMatchObject([
    { cause: new RangeError('no') },
    { name: 'WorkerCrashedError' },
    expect.any(TaskTimeoutError),
    { message: "The trial's score is NaN." },
    { message: expect.stringMatching(/score is \{ loss: 1 \}.* must return a number/) },
    undefined,
  ]);
  expect(study.best).toEqual({ config: { how: 'fine' }, score: 2 });
  expect(warnings).toEqual([expect.stringMatching(/^FANRAY_TRIALS_FAILED: tune: 5 of 6 trials failed/)]);
});

test('a study with no trial that is done rejects with the first failure', async () => {
  const error = await rejection(tune(() => JSON.parse('{'), { x: uniform(0, 1) }, { trials: 2 }));
  expect(error).toMatchObject({ message: expect.stringMatching(/none of the 2 trials is done.*SyntaxError/) });
  expect(Reflect.get(error, 'trials')).toHaveLength(2);
});

test('a losing trial runs no step beyond its rung, and cleans up', async () => {
  const dir = freshDir();
  function* objective({ early, late }: { early: number; late: number }): Generator<number> {
    try {
      for (let step = 1; step <= 8; step++) {
        mark(dir, 'step');
        yield step < 4 ? early : late;
      }
    } finally {
      mark(dir, 'closed');
    }
  }
  const curves = grid([
    [5, 5],
    [4, 4],
    [6, 9],
    [7, 1],
    [8, 3],
  ]);
  const options = { concurrency: 1, goal: 'max', earlyStopping: { minSteps: 2, factor: 2 } } as const;
  const study = await tune(({ curve: [early, late] }) => objective({ early, late }), { curve: curves }, options);
  expect(states(study)).toEqual(['done 8', 'stopped 2', 'done 8', 'stopped 4', 'stopped 4']);
  expect([marks(dir).length, study.best.score]).toEqual([26 + 5, 9]);
});

test('what an objective gives in vain draws a warning', async () => {
  function* returning(): Generator<number> {
    yield 1;
    return 2;
  }
  expect(await warningsOf(() => tune(() => 1, { rate: [1, 2], goal: 'max' }))).toEqual([
    expect.stringMatching(/`goal` is in the space/),
    expect.stringMatching(/To try each value of "rate", use grid/),
  ]);
  expect(
    await warningsOf(() =>
      tune(
        remote(() => 1, { timeoutMs: 60_000 }),
        {},
      ),
    ),
  ).toEqual([expect.stringMatching(/whose `timeoutMs` only its own methods use/)]);
  expect(await warningsOf(() => tune(returning, {}))).toEqual([expect.stringMatching(/^FANRAY_TRIAL_SCORE/)]);
  expect(await warningsOf(() => tune(() => 1, {}, { earlyStopping: true }))).toEqual([
    expect.stringMatching(/can stop only a generator/),
  ]);
});

test('a signal, a time budget and an error in onTrial end a study', async () => {
  const objective = ({ ms }: { ms: number }): Promise<number> => sleep(ms, ms);
  const [space, controller, error] = [{ ms: grid([1, 600_000]) }, new AbortController(), new Error('enough')];
  expect(
    await rejection(tune(objective, space, { signal: controller.signal, onTrial: () => controller.abort(error) })),
  ).toBe(error);
  expect(await rejection(tune(objective, space, { onTrial: () => Promise.reject(error) }))).toBe(error);
  await expect(tune(objective, { ms: 600_000 }, { timeBudgetMs: 100 })).rejects.toThrow(
    /no trial ran to its end within/,
  );
});

test.each(['SIGKILL', 'SIGINT'] as const)(
  'after %s a study goes on as if nothing had happened, and can be extended',
  async (signal) => {
    const [dir, checkpoint] = [freshDir(), freshName()];
    const options = { trials: 14, seed: 5, concurrency: 1, earlyStopping: true };
    const env = { DIR: dir, GATE_AT: '12' };
    const { child, ended } = start(process.execPath, script('studying', { options: { ...options, checkpoint } }), {
      env,
    });
    await until(() => marks(dir).length === 12);
    child.kill(signal);
    await ended;
    mark(dir, 'open');
    const resumed = await scriptResult('studying', { options: { ...options, checkpoint, trials: 16 } }, { env });
    // The trial that was interrupted is the only one to run twice.
    expect([marks(dir).length, new Set(marks(dir)).size]).toEqual([18, 17]);
    expect(resumed).toEqual(
      await scriptResult('studying', { options: { ...options, trials: 16 } }, { env: { DIR: freshDir() } }),
    );
  },
);

test('a checkpoint gives only the trials of the present space and code', async () => {
  const [dir, checkpoint] = [freshDir(), freshName()];
  function objective({ x, offset }: { x: number; offset: number }): number {
    if (countedMark(dir, x) === 1 && x === 2) throw new Error('once');
    return x + offset;
  }
  const options = { checkpoint, ...quiet };
  const scores = async (...args: Parameters<typeof tune<{ x: number; offset: number }>>): Promise<number[]> =>
    (await tune(...args)).trials.map(({ score }) => score);
  const space = { x: grid([1, 2, 1]) as never, offset: 10 };
  expect(await scores(objective, space, options)).toEqual([11, Number.NaN, 11]);
  expect(await scores(objective, space, options)).toEqual([11, Number.NaN, 11]);
  expect(await scores(objective, space, { ...options, replayErrors: false })).toEqual([11, 12, 11]);
  expect(marks(dir)).toHaveLength(4);

  const warnings = await warningsOf(async () =>
    expect(await scores(objective, { ...space, offset: 20 }, options)).toEqual([21, 22, 21]),
  );
  expect(warnings).toEqual([expect.stringMatching(/^FANRAY_TRIALS_LEFT_OUT: tune: 3 of/)]);
  await expect(scores(({ x }) => -x, space, options)).rejects.toThrow(CheckpointError);
  await expect(map(objective, [{ x: 1, offset: 10 }], { checkpoint })).rejects.toThrow(CheckpointError);
  expect(await scores(({ x }) => -x, space, { ...options, onCodeChange: 'recompute' })).toEqual([-1, -2, -1]);
  expect(await deleteCheckpoint(checkpoint)).toBe(true);
});

test('a trial that led and then gave NaN stops no other, and counts as a failure everywhere', async () => {
  function* objective({ rate }: { rate: number }): Generator<number> {
    for (let step = 1; step < 4; step++) yield rate > 0.5 && step === 3 ? Number.NaN : 1 - rate;
  }
  const [space, errors] = [{ rate: grid([0.9, 0.4]) }, [] as Error[]];
  const study = await tune(objective, space, {
    earlyStopping: true,
    concurrency: 1,
    onError: (error) => errors.push(error),
  });
  expect([states(study), errors]).toEqual([['failed 3', 'done 3'], [study.trials[0]?.error]]);
  const error = await rejection(tune(objective, space, { maxFailures: 0 }));
  expect(error.message).toMatch(/more trials have failed than the 0 of `maxFailures`/);
  expect(Reflect.get(error, 'trials')).toContainEqual(expect.objectContaining({ state: 'failed' }));
});

test('another process resumes a study whose choices differ only in their classes or their hidden fields', async () => {
  const settings = { checkpoint: freshName() };
  const first = await scriptResult<{ computed: number; tried: string[] }>('choosing', settings);
  expect(new Set(first.tried).size).toBe(4);
  expect(await scriptResult('choosing', settings)).toEqual({ ...first, computed: 0 });
});

test('a config that cannot be sent or stored ends the study at once', async () => {
  await expect(tune(() => 1, { kind: choice([{ run: () => 1 }]) })).rejects.toThrow(
    /a config cannot be sent to a worker/,
  );
  await expect(tune(() => 1, { data: 'x'.repeat(40_000) }, { checkpoint: freshName() })).rejects.toThrow(
    /a config can have 32 KiB/,
  );
});
