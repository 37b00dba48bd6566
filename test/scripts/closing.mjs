// A worker makes something that takes a moment to close, and then the script ends.
import { setTimeout as sleep } from 'node:timers/promises';
import { map, perWorker } from 'fanray';
import { mark } from '../support/marks.mjs';

const { dir, exits } = JSON.parse(process.argv[2]);
const thing = perWorker(() => 'open', { close: () => sleep(100).then(() => mark(dir, 'closed')) });

await map(() => thing(), [0]);
if (exits) process.exit();
