// Under a checkpoint, runs a generator whose `onYield` never answers.
import { map } from 'fanray';
import { mark, markProcess } from '../support/marks.mjs';

const { dir, checkpoint } = JSON.parse(process.argv[2]);

function* steps() {
  markProcess(dir);
  yield 1;
}

await map(steps, [1], { checkpoint, onYield: () => new Promise(() => mark(dir, 'asked')) });
