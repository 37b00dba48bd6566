// The task of telling two noisy spirals apart, and a network that learns it.
import { descend, evaluate, type Network, newAdam, newNetwork, sigmoid, zeros } from './network.js';
import { seeded, shuffled } from './random.js';

export interface Sample {
  input: number[];
  label: number;
}

export function spirals(count: number, seed: string): Sample[] {
  const random = seeded(seed);
  return Array.from({ length: count }, (_, nth) => {
    const [label, radius] = [nth % 2, 0.2 + 1.8 * random()];
    const angle = 3.5 * radius + Math.PI * label;
    return { input: [Math.cos(angle), Math.sin(angle)].map((part) => radius * part + 0.8 * (random() - 0.5)), label };
  });
}

/** The gradient of the cross-entropy, summed over the samples. */
export function gradientOf(network: Network, samples: readonly Sample[]): number[] {
  const gradient = zeros(network);
  for (const { input, label } of samples) {
    const [logit, addGradient] = evaluate(network, input);
    addGradient(sigmoid(logit) - label, gradient);
  }
  return gradient;
}

/** The mean cross-entropy, and the share of the samples that get the right label. */
export function assess(network: Network, samples: readonly Sample[]): { loss: number; accuracy: number } {
  const chances = samples.map(({ input, label }) => sigmoid((2 * label - 1) * evaluate(network, input)[0]));
  return {
    loss: chances.reduce((sum, chance) => sum - Math.log(chance), 0) / samples.length,
    accuracy: chances.filter((chance) => chance > 0.5).length / samples.length,
  };
}

export interface Settings {
  rate: number;
  width: number;
  layers: number;
  batchSize: number;
  epochs: number;
}

/** Trains a network, and yields its loss on other samples after each epoch. */
export function* train(
  { rate, width, layers, batchSize, epochs }: Settings,
  validation = spirals(192, 'validation'),
): Generator<number> {
  const [training, random] = [spirals(384, 'training'), seeded('weights')];
  const network = newNetwork([2, ...new Array(layers).fill(width), 1], random, 2);
  const adam = newAdam(network);
  for (let epoch = 0; epoch < epochs; epoch++) {
    const samples = shuffled(training, random);
    for (let from = 0; from < samples.length; from += batchSize)
      descend(network, adam, gradientOf(network, samples.slice(from, from + batchSize)), rate * (1 - epoch / epochs));
    yield assess(network, validation).loss;
  }
}
