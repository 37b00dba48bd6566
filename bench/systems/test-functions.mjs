// The functions on which searches are compared. `tune.py` has the same ones. Each has a least value of 0, or nearly.
const sum = (values) => values.reduce((a, b) => a + b, 0);
const box = (count, low, high) => Array.from({ length: count }, () => ['uniform', low, high]);

const HARTMANN = [
  [1, [10, 3, 17, 3.5, 1.7, 8], [1312, 1696, 5569, 124, 8283, 5886]],
  [1.2, [0.05, 10, 17, 0.1, 8, 14], [2329, 4135, 8307, 3736, 1004, 9991]],
  [3, [3, 3.5, 1.7, 10, 17, 8], [2348, 1451, 3522, 2883, 3047, 6650]],
  [3.2, [17, 8, 0.05, 10, 0.1, 14], [4047, 8828, 8732, 5743, 1091, 381]],
];

/** The search was developed on all but the last three, which were added afterwards to see whether that carries over. */
export const FUNCTIONS = {
  Branin: {
    parameters: [
      ['uniform', -5, 10],
      ['uniform', 0, 15],
    ],
    regret: ([x, y]) =>
      (y - (5.1 * x * x) / (4 * Math.PI ** 2) + (5 * x) / Math.PI - 6) ** 2 +
      10 * (1 - 1 / (8 * Math.PI)) * Math.cos(x) +
      10 -
      0.397887,
  },
  'Hartmann-6': {
    parameters: box(6, 0, 1),
    regret: (xs) =>
      3.32237 -
      sum(
        HARTMANN.map(
          ([height, widths, centre]) =>
            height * Math.exp(-sum(xs.map((x, at) => widths[at] * (x - centre[at] / 1e4) ** 2))),
        ),
      ),
  },
  'Rosenbrock-4': {
    parameters: box(4, -5, 10),
    regret: (xs) => sum(xs.slice(1).map((x, at) => 100 * (x - xs[at] ** 2) ** 2 + (1 - xs[at]) ** 2)),
  },
  'Ackley-5': {
    parameters: box(5, -20, 32.768),
    regret: (xs) =>
      20 +
      Math.E -
      20 * Math.exp(-0.2 * Math.sqrt(sum(xs.map((x) => x * x)) / xs.length)) -
      Math.exp(sum(xs.map((x) => Math.cos(2 * Math.PI * x))) / xs.length),
  },
  Mixed: {
    parameters: [
      ['logUniform', 1e-6, 1],
      ['integer', 1, 8],
      ['choice', ['relu', 'tanh', 'gelu', 'elu']],
      ['choice', ['sgd', 'adam', 'rmsprop']],
      ['uniform', 0, 0.8],
    ],
    regret: ([rate, layers, activation, optimizer, dropout]) =>
      0.3 * (Math.log10(rate) - { sgd: -1.5, adam: -3.5, rmsprop: -3 }[optimizer]) ** 2 +
      0.1 * (layers - 3) ** 2 +
      { relu: 0.2, tanh: 0.6, gelu: 0, elu: 0.4 }[activation] +
      { sgd: 0.3, adam: 0, rmsprop: 0.15 }[optimizer] +
      2 * (dropout - 0.2) ** 2,
  },
  'Rastrigin-4': {
    parameters: box(4, -4, 5.12),
    regret: (xs) => sum(xs.map((x) => 10 + x * x - 10 * Math.cos(2 * Math.PI * x))),
  },
  'Styblinski-Tang-6': {
    parameters: box(6, -5, 5),
    regret: (xs) => sum(xs.map((x) => (x ** 4 - 16 * x * x + 5 * x) / 2 + 39.16617)),
  },
  'Sphere-15': {
    parameters: box(15, -5, 5),
    regret: (xs) => sum(xs.map((x, at) => (x - 4 * Math.sin(at + 1)) ** 2)),
  },
  'Two of ten matter': {
    parameters: box(10, 0, 1),
    regret: (xs) => Math.abs(xs[2] - 0.83) + Math.abs(xs[7] - 0.02),
  },
  'Integers and choices': {
    parameters: [
      ...Array.from({ length: 3 }, () => ['integer', 0, 20]),
      ...Array.from({ length: 5 }, () => ['choice', [0, 1, 2, 3, 4]]),
    ],
    regret: (xs) => 0.01 + sum(xs.map((x, at) => (at < 3 ? Math.abs(x - 7 * at - 2) / 5 : ((3 * x + at) % 5) / 4))),
  },
  'Levy-8': {
    parameters: box(8, -10, 10),
    regret: (xs) => {
      const [ws, sin2] = [xs.map((x) => (x + 3) / 4), (angle) => Math.sin(angle) ** 2];
      const inner = ws.slice(0, -1).map((w) => (w - 1) ** 2 * (1 + 10 * sin2(Math.PI * w + 1)));
      return sin2(Math.PI * ws[0]) + sum(inner) + (ws.at(-1) - 1) ** 2 * (1 + sin2(2 * Math.PI * ws.at(-1)));
    },
  },
  'Schwefel-3': {
    parameters: box(3, -500, 500),
    regret: (xs) => sum(xs.map((x) => 418.9829 - x * Math.sin(Math.sqrt(Math.abs(x))))),
  },
  'Griewank-6': {
    parameters: box(6, -400, 600),
    regret: (xs) =>
      1 +
      sum(xs.map((x) => (x * x) / 4000)) -
      xs.reduce((product, x, at) => product * Math.cos(x / Math.sqrt(at + 1)), 1),
  },
};
