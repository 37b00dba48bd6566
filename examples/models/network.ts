// A small neural network with tanh units, and the Adam optimizer. A network is plain data, so it can be sent and saved.
import type { Random } from './random.js';

/** Each unit has a weight for each unit of the layer before it, and then its bias. */
export interface Network {
  sizes: number[];
  weights: number[];
}

export interface Adam {
  steps: number;
  means: number[];
  squares: number[];
}

const at = (numbers: readonly number[], position: number): number => numbers[position] as number;

export const zeros = ({ weights }: Network): number[] => weights.map(() => 0);

export function newNetwork(sizes: number[], random: Random, scale = 1): Network {
  const weights = sizes.slice(1).flatMap((size, layer) => {
    const inputs = at(sizes, layer);
    return Array.from({ length: size * (inputs + 1) }, () => (2 * random() - 1) * scale * Math.sqrt(3 / inputs));
  });
  return { sizes, weights };
}

/** Gives the values of every layer. The last is the output, which is linear. */
export function forward({ sizes, weights }: Network, input: number[]): number[][] {
  const layers = [input];
  let next = 0;
  for (const size of sizes.slice(1)) {
    const [before, values] = [layers.at(-1) as number[], [] as number[]];
    for (let unit = 0; unit < size; unit++) {
      let sum = 0;
      for (const value of before) sum += value * at(weights, next++);
      sum += at(weights, next++);
      values.push(layers.length < sizes.length - 1 ? Math.tanh(sum) : sum);
    }
    layers.push(values);
  }
  return layers;
}

/** The one output of a network, with a function that adds the gradient of a loss, given its slope by that output. */
export function evaluate(network: Network, input: number[]): [number, (slope: number, gradient: number[]) => void] {
  const layers = forward(network, input);
  return [at(layers.at(-1) as number[], 0), (slope, gradient) => backward(network, layers, [slope], gradient)];
}

function backward({ weights }: Network, layers: number[][], outputSlopes: number[], gradient: number[]): void {
  let [slopes, end] = [outputSlopes, weights.length];
  for (const before of layers.slice(0, -1).reverse()) {
    const sums = before.map(() => 0);
    end -= slopes.length * (before.length + 1);
    let next = end;
    for (const slope of slopes) {
      for (let unit = 0; unit < before.length; unit++, next++) {
        gradient[next] = at(gradient, next) + slope * at(before, unit);
        sums[unit] = at(sums, unit) + slope * at(weights, next);
      }
      gradient[next] = at(gradient, next++) + slope;
    }
    slopes = sums.map((sum, unit) => sum * (1 - at(before, unit) ** 2));
  }
}

export const newAdam = (network: Network): Adam => ({ steps: 0, means: zeros(network), squares: zeros(network) });

/** Moves the weights one step against the gradient. */
export function descend({ weights }: Network, adam: Adam, gradient: readonly number[], rate: number): void {
  const { means, squares } = adam;
  const steps = ++adam.steps;
  const size = (rate * Math.sqrt(1 - 0.999 ** steps)) / (1 - 0.9 ** steps);
  gradient.forEach((slope, nth) => {
    means[nth] = 0.9 * at(means, nth) + 0.1 * slope;
    squares[nth] = 0.999 * at(squares, nth) + 0.001 * slope * slope;
    weights[nth] = at(weights, nth) - (size * at(means, nth)) / (Math.sqrt(at(squares, nth)) + 1e-8);
  });
}

export const sigmoid = (logit: number): number => 1 / (1 + Math.exp(-logit));
