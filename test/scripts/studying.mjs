// Runs a study under a checkpoint. Until the mark `open` is made, the trial that starts as number `gateAt` waits.

import { setTimeout as sleep } from 'node:timers/promises';
import { context } from 'fanray';
import { choice, integer, tune, uniform } from 'fanray/tune';
import { mark, marks } from '../support/marks.mjs';

const { options } = JSON.parse(process.argv[2]);

async function* objective({ x, n, side }) {
  const { DIR: dir, GATE_AT: gateAt } = process.env;
  mark(dir, x);
  if (marks(dir).length === Number(gateAt))
    while (!marks(dir).includes('open')) await sleep(10, 0, { signal: context().signal });
  if (n === 3) throw new Error('three');
  for (let step = 1; step <= 6; step++) yield (x - 0.3) ** 2 + (side === 'left' ? 1 : 0) + n / step;
}

const { trials, best } = await tune(
  objective,
  { x: uniform(0, 1), n: integer(0, 3), side: choice(['left', 'right']) },
  { ...options, onTrial() {} },
);
console.log(JSON.stringify({ best, trials: trials.map(({ config, score, state }) => ({ config, score, state })) }));
