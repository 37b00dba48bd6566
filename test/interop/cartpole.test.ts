import { join } from 'node:path';
import { expect, test } from 'vitest';
import { hasFailed, MOST_STEPS, type State, step } from '../../examples/cartpole/environment.js';
import { pythonTool } from '../../src/emulation/python-tools.js';
import { output } from '../support/programs.js';

type Episode = { start: State; steps: { action: number; state: State; reward: number; hasFailed: boolean }[] };

test("the example's CartPole follows Gymnasium's trajectories", async () => {
  const python = await pythonTool('python', 'test/interop/requirements.txt');
  const episodes: Episode[] = JSON.parse(await output(python, [join(import.meta.dirname, 'cartpole.py')]));
  const endings = new Set<string>();
  for (const { start, steps } of episodes) {
    // The pole is unstable, so rounding errors grow. Each step therefore starts from Gymnasium's state.
    for (const [at, { action, state, ...rest }] of steps.entries()) {
      const own = step(steps[at - 1]?.state ?? start, action);
      expect(own).toEqual(state.map((value) => expect.closeTo(value, 12)));
      expect({ reward: 1, hasFailed: hasFailed(own) }).toEqual(rest);
    }
    const last = steps.at(-1);
    endings.add(last?.hasFailed ? (Math.abs(last.state[0]) > 2.4 ? 'track' : 'pole') : `time at ${steps.length}`);
  }
  expect(endings).toEqual(new Set(['pole', 'track', `time at ${MOST_STEPS}`]));
}, 600_000);
