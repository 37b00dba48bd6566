// Times shipping alone, through its internal entry point: for a new closure, and for one shipped before.
import { gzipSync } from 'node:zlib';
import { prepareShipment } from '../../src/shipping/ship.js';

const machine = { platform: process.platform, architecture: process.arch, nodeVersion: process.version, isOwn: true };
const pack = (text) => gzipSync(text).length;

async function ship(k) {
  const startedAt = performance.now();
  await prepareShipment((x) => pack(String(x * k)), {})(machine, []);
  return performance.now() - startedAt;
}

const ms = await ship(0);
const again = [];
for (let k = 1; k <= 101; k++) again.push(await ship(k));
console.log(JSON.stringify({ ms, againMs: again.sort((a, b) => a - b)[50] }));
