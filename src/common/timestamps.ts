// A Date holds whole milliseconds. One that was read from a finer timestamp has the rest in a property, `extraNanoseconds`.

/** A moment that was read from a file. */
export interface Timestamp extends Date {
  /** The nanoseconds after its millisecond, from 1 to 999,999. It is absent if there are none. */
  extraNanoseconds?: number;
}

const NANOSECONDS_IN_MS = 1_000_000n;

export function timestampOf(ms: number, extraNanoseconds: number): Timestamp {
  return extraNanoseconds === 0 ? new Date(ms) : Object.assign(new Date(ms), { extraNanoseconds });
}

export function extraNanosecondsOf({ extraNanoseconds: extra = 0 }: Timestamp): number {
  return Number.isInteger(extra) && extra > 0 && extra < 1e6 ? extra : 0;
}

export function fromNanoseconds(nanoseconds: bigint): Timestamp {
  const extra = ((nanoseconds % NANOSECONDS_IN_MS) + NANOSECONDS_IN_MS) % NANOSECONDS_IN_MS;
  return timestampOf(Number((nanoseconds - extra) / NANOSECONDS_IN_MS), Number(extra));
}

export function toNanoseconds(moment: Timestamp): bigint {
  return BigInt(moment.getTime()) * NANOSECONDS_IN_MS + BigInt(extraNanosecondsOf(moment));
}

/** An invalid Date gives `null`, as its `toJSON` does. */
export function isoTextOf(moment: Timestamp): string | null {
  const [text, extra] = [moment.toJSON() as string | null, extraNanosecondsOf(moment)];
  if (text === null || extra === 0) return text;
  return `${text.slice(0, -1)}${String(extra).padStart(6, '0').replace(/000$/, '')}Z`;
}
