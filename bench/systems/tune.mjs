// Times a study of trivial trials, with the start of its workers. Ray Tune stores each trial, so this has a checkpoint.
import { tune, uniform } from 'fanray/tune';

const startedAt = performance.now();
const space = { x: uniform(-5, 5), y: uniform(-5, 5) };
const { trials } = await tune(({ x, y }) => (x - 1) ** 2 + (y + 2) ** 2, space, {
  ...JSON.parse(process.argv[2]),
  checkpoint: 'short',
});
if (trials.some(({ state }) => state !== 'done')) throw new Error('A trial has failed.');
console.log('result', JSON.stringify({ ms: performance.now() - startedAt }));
