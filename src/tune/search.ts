// Chooses the next point for one combination of the grids, from how its trials have gone so far.

import { type Random, randomFor } from './random.js';
import { fromUnit, type Point, type SearchSpace } from './search-space.js';
import { suggest } from './tpe.js';

/** TPE draws at random until so many trials have ended. */
const RANDOM_TRIALS = 10;

/** How often to draw for a point that has not been tried, before one is tried again. */
const DRAWS_FOR_NEW = 100;

export interface SearchSettings {
  space: SearchSpace;
  search: 'tpe' | 'random';
  seed: number;
}

export class Search {
  /** How many trials have been started, also by earlier runs. */
  count = 0;
  readonly #settings: SearchSettings;
  readonly #combination: number;
  readonly #ranked: { point: Point; loss: number }[] = [];
  readonly #unranked = new Set<Point>();
  readonly #known = new Set<string>();
  /** How often earlier runs have tried each point. Random search skips the draws that gave those points. */
  readonly #restored = new Map<string, number>();
  #ended = 0;
  #draws = 0;

  constructor(settings: SearchSettings, combination: number) {
    this.#settings = settings;
    this.#combination = combination;
  }

  /** Takes the point of a trial that an earlier run has started. */
  restore(point: Point): void {
    this.#restored.set(String(point), (this.#restored.get(String(point)) ?? 0) + 1);
    this.#start(point);
  }

  next(): Point {
    return this.#start(this.#settings.search === 'tpe' ? this.#nextOfTpe() : this.#nextRandom());
  }

  /**
   * A lower loss is better, and a trial that has failed has none. One that was stopped early counts with its last score.
   * To rank it behind all that are done would favour the first trials, which had nothing to be stopped by.
   */
  end(point: Point, loss: number | undefined): void {
    this.#ended++;
    if (this.#settings.search === 'random' || loss === undefined) return;
    this.#unranked.delete(point);
    // Equal losses are ordered by their points, because a checkpoint replays trials in no fixed order.
    const before = this.#ranked.findIndex(
      (other) => loss < other.loss || (loss === other.loss && String(point) < String(other.point)),
    );
    this.#ranked.splice(before === -1 ? this.#ranked.length : before, 0, { point, loss });
  }

  #start(point: Point): Point {
    this.count++;
    this.#unranked.add(point);
    this.#known.add(String(point));
    return point;
  }

  #nextRandom(): Point {
    for (;;) {
      const point = this.#draw(randomFor(this.#settings.seed, this.#combination, 'random', this.#draws++));
      const times = this.#restored.get(String(point)) ?? 0;
      if (times === 0) return point;
      this.#restored.set(String(point), times - 1);
    }
  }

  #nextOfTpe(): Point {
    const { space, seed } = this.#settings;
    const random = randomFor(seed, this.#combination, 'tpe', this.count);
    const isKnown = (point: Point): boolean => this.#known.has(String(point));
    const trials = { ranked: this.#ranked.map(({ point }) => point), unranked: [...this.#unranked], isKnown };
    const hasModel = this.#ended >= RANDOM_TRIALS && this.#ranked.length > 0;
    let point = (hasModel && suggest(space.parameters, trials, random)) || this.#draw(random);
    for (let draws = 1; isKnown(point) && draws < DRAWS_FOR_NEW; draws++) point = this.#draw(random);
    return point;
  }

  #draw(random: Random): Point {
    const { space } = this.#settings;
    const grids = space.gridsAt(this.#combination);
    return space.parameters.map(({ domain }, at) => grids[at] ?? fromUnit(domain, random()));
  }
}
