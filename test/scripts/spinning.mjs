// Each item leaves the ids of its runner, its executor and a child of its own, and then never ends.
import { spawn } from 'node:child_process';
import { map } from 'fanray';
import { mark } from '../support/marks.mjs';

const { dir, isIdle, checkpoint } = JSON.parse(process.argv[2]);

await map(
  () => {
    const child = spawn(process.execPath, ['-e', 'setTimeout(() => {}, 200000)'], { stdio: 'ignore' });
    mark(dir, `${process.pid} ${child.pid} ${process.ppid}`);
    if (isIdle) Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 200_000);
    else for (const end = Date.now() + 200_000; Date.now() < end; );
  },
  [0, 1],
  { checkpoint },
);
