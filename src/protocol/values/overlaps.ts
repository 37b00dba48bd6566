// Keeps views that overlap in one buffer joined, so that a write through one is still seen through the other.
import { getOrInsert } from '../../common/collections.js';
import type { Branch } from './tree.js';

/** A typed array, a `DataView` or a whole buffer, with the branch that stands for it. */
export interface ByteSpan {
  bytes: Uint8Array;
  branch: Branch;
}

/** Adds to each branch that overlaps another the number of its group, its offset there, and the group's length. */
export function markOverlaps(spans: readonly ByteSpan[]): void {
  const byBuffer = new Map<ArrayBufferLike, ByteSpan[]>();
  for (const span of spans) getOrInsert(byBuffer, span.bytes.buffer, () => []).push(span);
  let count = 0;
  for (const sharing of byBuffer.values()) {
    const groups: { members: ByteSpan[]; start: number; end: number }[] = [];
    for (const span of sharing.sort((a, b) => a.bytes.byteOffset - b.bytes.byteOffset)) {
      const { byteOffset, length } = span.bytes;
      const last = groups.at(-1);
      if (last !== undefined && byteOffset < last.end) {
        last.members.push(span);
        last.end = Math.max(last.end, byteOffset + length);
      } else {
        // A group starts at a multiple of eight, so that every kind of view in it stays aligned.
        groups.push({ members: [span], start: byteOffset - (byteOffset % 8), end: byteOffset + length });
      }
    }
    for (const { members, start, end } of groups.filter(({ members }) => members.length > 1)) {
      for (const { branch, bytes } of members) branch.push(count, bytes.byteOffset - start, end - start);
      count++;
    }
  }
}
