// Asynchronous successive halving (Li and others, 2020). A rung is a number of steps. A trial that reaches one goes on only
// if it is among the best of all that have reached it so far.

/**
 * The best configs often start slowly, and that rule alone would stop all that are like them. So a trial also goes on if it is
 * doing as well as one of so many best finished trials did at that rung.
 */
const LEADERS = 2;

/** That holds only while less than this share of the trials have run to their end, so that stopping still saves most steps. */
const MOST_FINISHED = 0.25;

export class SuccessiveHalving {
  /** For each rung, the loss that each trial had there. */
  readonly #rungs = new Map<number, Map<object, number>>();
  readonly #factor: number;
  /** How many steps the trials had that ran to their end. */
  readonly #lengths = new Set<number>();
  #finishedCount = 0;
  #leaders: { trial: object; loss: number }[] = [];

  constructor({ minSteps = 1, factor = 4 }: { minSteps?: number; factor?: number }) {
    this.#factor = factor;
    for (let steps = minSteps; steps <= Number.MAX_SAFE_INTEGER; steps *= factor)
      this.#rungs.set(Math.round(steps), new Map());
  }

  get rungs(): number[] {
    return [...this.#rungs.keys()];
  }

  /** Replaces what is known of a trial. `lossAt` gives nothing for a step that it has not reached. */
  record(trial: object, lossAt: (steps: number) => number | undefined): void {
    for (const [steps, losses] of this.#rungs) {
      const loss = lossAt(steps);
      if (loss === undefined || Number.isNaN(loss)) losses.delete(trial);
      else losses.set(trial, loss);
    }
  }

  /** A trial has run to its end. */
  finish(trial: object, steps: number, loss: number): void {
    this.#lengths.add(steps);
    this.#finishedCount++;
    this.#leaders = [...this.#leaders, { trial, loss }].sort((a, b) => a.loss - b.loss).slice(0, LEADERS);
  }

  /** One in `factor` goes on, and always the best. A trial that ties with one of those goes on too. */
  goesOn(trial: object, steps: number): boolean {
    const losses = this.#rungs.get(steps);
    if (losses === undefined) return true;
    const own = losses.get(trial);
    if (own === undefined) return false;
    // This is most likely its last step, so stopping it would save nothing.
    if (this.#lengths.has(steps)) return true;
    const [firstRung] = this.#rungs.values();
    const leaders = this.#finishedCount < MOST_FINISHED * (firstRung?.size ?? 0) ? this.#leaders : [];
    if (leaders.some((leader) => own <= (losses.get(leader.trial) ?? Number.NEGATIVE_INFINITY))) return true;
    let better = 0;
    for (const loss of losses.values()) if (loss < own) better++;
    return better < Math.max(1, Math.floor(losses.size / this.#factor));
  }
}
