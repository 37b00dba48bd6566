// Under limits, the driver gives each batch a share of them. The batch keeps within that by its own clock, and says when
// it has finished with it. So no two clocks are compared, and a batch that is late cannot pass a limit.

/** A share of a rate. It is so many tokens, each of which can be used again one period after its last use. */
export interface RateShare {
  tokens: number;
  periodMs: number;
  /** Some of the tokens were used lately. These are free only so long after the batch was sent, soonest first. */
  cooling: [afterMs: number, tokens: number][];
  /** The time between starts, for each unit of weight. */
  spacingMs: number;
  /** Whether each item counts as one, whatever its weight. */
  isUnweighted?: boolean;
}

/** A batch's share of one limit, for one key. */
export interface Share {
  /** The name by which the driver pauses it, if a service's asking for a pause is about this share. */
  scope?: number;
  concurrency?: number;
  rates: RateShare[];
}

/** Items that have the same keys. They start in their order. */
export interface ItemGroup {
  shares: number[];
  positions: number[];
  /** For each of `shares`, the weight of each item. It is absent where all are one. */
  weights: (number[] | null)[];
}

export interface Grant {
  shares: Share[];
  groups: ItemGroup[];
  /** No item starts later than this after the first could. */
  openMs: number;
}

/** A service has asked for a pause, or has shown that it is overloaded. */
export interface Refusal {
  afterMs?: number;
  /** Whether the item has simply failed, so that the call only slows down. */
  isFailure?: boolean;
  status?: number;
  text: string;
}

/** What an executor tells its driver of a batch's use of its grant, and of refusals. */
export type GrantHead =
  /** No more items will start. `starts` has each that did, with how long ago. */
  | { kind: 'closed'; starts: [position: number, agoMs: number][]; running: number[] }
  /** Items that were still running then have ended. */
  | { kind: 'freed'; positions: number[] }
  /** `item` is a position in the batch, and `perSecond` how fast the runner has been starting items. */
  | ({ kind: 'refused'; item: number; perSecond: number } & Refusal);

/** What the driver tells a batch that is running. */
export type GrantChange =
  /** It is to start no more items of these scopes, or with none, no more at all. */
  | { kind: 'pause'; scopes?: number[] }
  /** The pause of a scope has ended. */
  | { kind: 'resume'; scope: number }
  /** It may run so many more of a scope's items at once. */
  | { kind: 'widen'; scope: number; concurrency: number };

export function isGrantChange(head: { kind: string }): head is GrantChange {
  return head.kind === 'pause' || head.kind === 'resume' || head.kind === 'widen';
}

/** Allows for the rounding of weights that are fractions. */
export const TOKEN_SLACK = 1e-9;
