// A coordinator holds a model, learns from labelled points, and fans predictions out as tasks.
import { actor, get, put, remote } from 'fanray';

type Point = [x: number, y: number];

/** Gives a point the label whose points have the nearest mean. */
class Model {
  readonly #sums = new Map<string, { x: number; y: number; count: number }>();

  learn(label: string, [x, y]: Point): void {
    const sum = this.#sums.get(label) ?? { x: 0, y: 0, count: 0 };
    this.#sums.set(label, { x: sum.x + x, y: sum.y + y, count: sum.count + 1 });
  }

  predict([x, y]: Point): string {
    const distances = [...this.#sums].map(([label, sum]) => ({
      label,
      far: Math.hypot(sum.x / sum.count - x, sum.y / sum.count - y),
    }));
    return distances.reduce((a, b) => (a.far <= b.far ? a : b)).label;
  }
}

const predict = remote((model: Model, points: Point[]) => points.map((point) => model.predict(point)));

class Coordinator {
  model = new Model();

  learn(label: string, point: Point): void {
    this.model.learn(label, point);
  }

  async classify(points: Point[]): Promise<string[]> {
    // Sent once, however many tasks use it.
    const model = put(this.model);
    const tasks = [];
    for (let at = 0; at < points.length; at += 1000) tasks.push(predict.remote(model, points.slice(at, at + 1000)));
    return (await get(tasks)).flat();
  }
}

const coordinator = actor(Coordinator).remote();
const grid = Array.from({ length: 10_000 }, (_, at): Point => [(at % 100) + 0.5, Math.floor(at / 100) + 0.5]);

async function report(): Promise<void> {
  const counts = new Map<string, number>();
  for (const label of await coordinator.classify.remote(grid)) counts.set(label, (counts.get(label) ?? 0) + 1);
  console.log([...counts].map(([label, count]) => `${label}: ${count}`).join(', '));
}

coordinator.learn.remote('west', [25, 50]);
coordinator.learn.remote('east', [75, 50]);
await report();
coordinator.learn.remote('west', [65, 50]);
await report();
