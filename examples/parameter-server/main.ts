// Data-parallel training. Each task computes the gradient on one shard of the data, and an actor that holds the weights
// adds the gradients up and takes the step. The same training then runs in this process, to compare.
import { actor, put, remote } from 'fanray';
import { type Adam, descend, type Network, newAdam, newNetwork, zeros } from '../models/network.js';
import { seeded } from '../models/random.js';
import { assess, gradientOf, spirals } from '../models/spirals.js';

const [STEPS, SHARDS, RATE] = [Number(process.argv[2] ?? 200), 4, 0.02];

class ParameterServer {
  network: Network = newNetwork([2, 16, 16, 1], seeded('weights'), 2);
  adam: Adam = newAdam(this.network);

  read(): Network {
    return this.network;
  }

  step(...gradients: number[][]): Network {
    const sum = zeros(this.network).map((_, at) => gradients.reduce((total, one) => total + (one[at] as number), 0));
    descend(this.network, this.adam, sum, RATE);
    return this.network;
  }
}

const samples = spirals(2000, 'training');
const shards = Array.from({ length: SHARDS }, (_, shard) => put(samples.filter((_, at) => at % SHARDS === shard)));
const gradient = remote(gradientOf);
const server = actor(ParameterServer).remote();

// Only refs pass through this loop. Each task starts when the weights that it needs are ready.
let weights = server.read.remote();
for (let step = 0; step < STEPS; step++)
  weights = server.step.remote(...shards.map((shard) => gradient.remote(weights, shard)));
const parallel = await weights;

const single = new ParameterServer();
for (let step = 0; step < STEPS; step++) single.step(gradientOf(single.network, samples));

for (const [name, network] of Object.entries({ [`${SHARDS} shards`]: parallel, 'One process': single.network })) {
  const { loss, accuracy } = assess(network, spirals(1000, 'validation'));
  console.log(`${name}: loss ${loss.toFixed(6)}, accuracy ${(100 * accuracy).toFixed(1)}%`);
}
const gaps = parallel.weights.map((weight, at) => Math.abs(weight - (single.network.weights[at] as number)));
console.log(`The weights differ by at most ${Math.max(...gaps).toExponential(1)}.`);
