// Divides an epoch's pieces among the instances of the next stage.

import type { EncodedValue } from '../../tasks/driver/value-store.js';
import type { Slice } from '../pieces.js';
import { type Route, rankOf } from '../plan.js';

/** A piece, or part of one, as the driver knows it: without its content. */
export interface Piece extends Slice {
  value: EncodedValue;
  /** `by` is the instance that produced the piece, and `bound` is the instance that a router chose for it. */
  by: number;
  bound?: number;
  /** Whether the rest of the piece belongs to a later epoch. */
  isShared?: boolean;
}

function sizeOf({ from, to }: Slice): number {
  return to - from;
}

/** What each instance of the next stage gets of an epoch's pieces, which are in the stream's order. */
export function partition(pieces: readonly Piece[], route: Route, parallelism: number, epoch: number): Piece[][] {
  const partitions = Array.from({ length: parallelism }, (): Piece[] => []);
  if (route === 'broadcast') return partitions.map(() => [...pieces]);
  if (route !== 'spread') {
    for (const piece of pieces) partitions[route === 'forward' ? piece.by : (piece.bound as number)]?.push(piece);
    return partitions;
  }
  // Each instance gets one contiguous range, so that the outputs only need to be concatenated.
  const total = pieces.reduce((sum, piece) => sum + sizeOf(piece), 0);
  return partitions.map((_, index) => {
    const rank = rankOf(index, parallelism, epoch);
    const first = Math.ceil((rank * total) / parallelism);
    const last = Math.ceil(((rank + 1) * total) / parallelism);
    let before = 0;
    return pieces.flatMap((piece) => {
      const shift = piece.from - before;
      before += sizeOf(piece);
      const part = { ...piece, from: Math.max(piece.from, first + shift), to: Math.min(piece.to, last + shift) };
      return part.from < part.to ? part : [];
    });
  });
}
