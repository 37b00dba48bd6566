import type { EncodedValue } from '../../tasks/driver/value-store.js';
import type { Slice } from '../pieces.js';
import { type Route, rankOf } from '../plan.js';

/** A piece, or part of one, as the driver knows it: without its content. */
export interface Piece extends Slice {
  value: EncodedValue;
  /** The instance that gave it, and the one that a router chose for it. */
  by: number;
  bound?: number;
  /** A later epoch has the rest of it. */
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
  // Each gets one unbroken stretch, so that their outputs need only be laid end to end.
  const total = pieces.reduce((sum, piece) => sum + sizeOf(piece), 0);
  return partitions.map((_, index) => {
    const rank = rankOf(index, parallelism, epoch);
    const [first, last] = [rank, rank + 1].map((share) => Math.ceil((share * total) / parallelism)) as [number, number];
    let before = 0;
    return pieces.flatMap((piece) => {
      const shift = piece.from - before;
      before += sizeOf(piece);
      const part = { ...piece, from: Math.max(piece.from, first + shift), to: Math.min(piece.to, last + shift) };
      return part.from < part.to ? part : [];
    });
  });
}
