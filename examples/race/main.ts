// Fits a line by gradient descent with several learning rates at once. The first to converge wins.
import { cancel, put, remote, wait } from 'fanray';

type Point = [x: number, y: number];

const train = remote((points: Point[], rate: number) => {
  let [slope, offset] = [0, 0];
  // With a rate that is far too small, this would take hours.
  for (let steps = 1; ; steps++) {
    let [loss, slopeGradient, offsetGradient] = [0, 0, 0];
    for (const [x, y] of points) {
      const miss = slope * x + offset - y;
      loss += (miss * miss) / points.length;
      slopeGradient += (2 * miss * x) / points.length;
      offsetGradient += (2 * miss) / points.length;
    }
    if (loss < 1e-10) return { rate, steps, slope, offset };
    if (!Number.isFinite(loss)) throw new Error(`the rate ${rate} diverged`);
    slope -= rate * slopeGradient;
    offset -= rate * offsetGradient;
  }
});

// Uploaded once, however many tasks use it.
const points = put(Array.from({ length: 5000 }, (_, at): Point => [at / 5000, (3 * at) / 5000 + 2]));
const rates = [1e-8, 1e-6, 5, 0.3, 1e-7];
let racing = rates.map((rate) => train.options({ concurrency: rates.length, batchSize: 1 }).remote(points, rate));

while (racing.length > 0) {
  const { ready, pending } = await wait(racing);
  racing = pending;
  const winner = await ready[0]?.catch((error: Error) => console.log(error.message));
  if (winner === undefined) continue;
  await Promise.all(racing.map((loser) => cancel(loser)));
  const { rate, steps, slope, offset } = winner;
  console.log(`The rate ${rate} found y = ${slope.toFixed(2)} x + ${offset.toFixed(2)} in ${steps} steps.`);
  console.log(`${racing.length} others were cancelled.`);
  break;
}
