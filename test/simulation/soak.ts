// npm run soak -- [count] [first seed] [kinds]
import { decoderFailureOf } from './fuzz-decoders.js';
import { splittingFailureOf } from './fuzz-splitting.js';
import { failureOf } from './simulate.js';
import { actorFailureOf } from './simulate-actor.js';
import { graphFailureOf } from './simulate-graph.js';
import { jobFailureOf } from './simulate-job.js';
import { limitsFailureOf } from './simulate-limits.js';
import { streamFailureOf } from './simulate-stream.js';

/** The kinds that take longer get only every nth seed of a long soak, so that each has a like share of its time. */
const KINDS = [
  { name: 'map', every: 1, failureOf },
  { name: 'graph', every: 1, failureOf: graphFailureOf },
  { name: 'job', every: 1, failureOf: jobFailureOf },
  { name: 'limits', every: 1, failureOf: limitsFailureOf },
  { name: 'splitting', every: 1, failureOf: splittingFailureOf },
  { name: 'decoders', every: 1, failureOf: decoderFailureOf },
  { name: 'actor', every: 10, failureOf: actorFailureOf },
  { name: 'stream', every: 10, failureOf: streamFailureOf },
];

const [count = 20_000, first = 1] = process.argv.slice(2, 4).map(Number);
const names = process.argv[4]?.split(',') ?? KINDS.map(({ name }) => name);
const kinds = KINDS.filter(({ name }) => names.includes(name));
if (!(Number.isInteger(count) && count > 0 && Number.isInteger(first) && kinds.length === names.length)) {
  console.error('Usage: npm run soak -- [count] [first seed] [map,graph,job,limits,splitting,decoders,actor,stream]');
  process.exit(2);
}

// One kind at a time, as a stream's async context slows every promise that is made after it.
for (const { name, every, failureOf } of kinds) {
  const startedAt = performance.now();
  let [ran, failed] = [0, 0];
  for (let seed = first; seed < first + count; seed++) {
    if (count > 1000 && seed % every !== 0) continue;
    ran++;
    const failure = await failureOf(seed).catch(
      (error) => `Seed ${seed} (npm run soak -- 1 ${seed} ${name}) threw ${error?.stack}`,
    );
    if (failure === undefined) continue;
    failed++;
    process.exitCode = 1;
    console.error(failure);
  }
  const seconds = Math.round((performance.now() - startedAt) / 1000);
  console.log(`${name}: ${ran} seeds from ${first}, ${failed} failed, in ${seconds} s`);
}
