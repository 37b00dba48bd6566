// Learns to balance a pole. Workers play episodes with the latest policy, and this script learns from them.
//   main.ts train [file] [seed] [iterations]   trains, or goes on from the checkpoint in that file
//   main.ts rollout [file]                     plays 100 fresh episodes with the checkpoint's policy
import { existsSync, readFileSync, renameSync, writeFileSync } from 'node:fs';
import { get, map, put, range, remote } from 'fanray';
import { seeded } from '../models/random.js';
import { type Learner, learn, mean, newLearner, returnOf, rollOut } from './ppo.js';

const [command = 'train', file = 'cartpole.json', seed = '1', iterations = '200'] = process.argv.slice(2);
const [ROLLOUTS, STEPS_EACH] = [4, 1000];

/** Training ends once the last few iterations all had this mean return. */
const SOLVED = { meanReturn: 495, iterations: 3 };

interface Checkpoint {
  seed: string;
  learner: Learner;
  /** The mean return of each iteration so far. */
  history: number[];
}

const load = (): Checkpoint => JSON.parse(readFileSync(file, 'utf8'));

async function train(): Promise<void> {
  const checkpoint = existsSync(file) ? load() : { seed, learner: newLearner(seeded(seed)), history: [] };
  const { learner, history } = checkpoint;
  if (checkpoint.seed !== seed)
    throw new Error(`${file} was trained with the seed ${checkpoint.seed}. Give that seed, or another file.`);
  const isSolved = (): boolean =>
    history.slice(-SOLVED.iterations).filter((one) => one >= SOLVED.meanReturn).length === SOLVED.iterations;
  const gather = remote(rollOut, { batchSize: 1, progress: false });
  while (history.length < Number(iterations) && !isSolved()) {
    const [policy, key] = [put(learner.policy), `${seed} ${history.length}`];
    const rollouts = await get([...range(ROLLOUTS)].map((nth) => gather.remote(policy, STEPS_EACH, `${key} ${nth}`)));
    history.push(mean(rollouts.flatMap(({ returns }) => returns)));
    if (!isSolved())
      learn(
        learner,
        rollouts.flatMap(({ transitions }) => transitions),
        seeded(key),
      );
    // Renaming replaces the file at once, so a crash never leaves half a checkpoint.
    writeFileSync(`${file}.new`, JSON.stringify(checkpoint));
    renameSync(`${file}.new`, file);
    console.log(`Iteration ${history.length}: mean return ${history.at(-1)?.toFixed(1)}`);
  }
}

async function rollout(): Promise<void> {
  const { policy } = load().learner;
  const returns = await map((episode) => returnOf(policy, `fresh ${episode}`), range(100));
  console.log(`Mean return over ${returns.length} fresh episodes: ${mean(returns).toFixed(1)}`);
}

if (command !== 'train' && command !== 'rollout') throw new Error('The command must be train or rollout.');
if (command === 'train') await train();
await rollout();
