// How a crash for lack of memory is recognized, and what the user is told of it.

/** The executor that a batch runs on, where a stack has sizes to choose from. */
export interface ExecutorSize {
  memoryMb: number;
  /** The next larger size that the stack has. */
  largerMb?: number;
}

export function sizeAmong(sizesMb: readonly number[], memoryMb = sizesMb[0] ?? 0): ExecutorSize {
  const larger = sizesMb.filter((sizeMb) => sizeMb > memoryMb);
  return { memoryMb, largerMb: larger.length > 0 ? Math.min(...larger) : undefined };
}

/** `detail` is what a crash says of itself. */
export function isOutOfMemory(detail: unknown): boolean {
  return /\b(ran|runs) out of memory/.test(String(detail));
}

/** Adds the way out to the text of a crash, if that was for lack of memory on a stack. */
export function withMemoryAdvice(detail: string, size: ExecutorSize | undefined): string {
  if (size === undefined || !isOutOfMemory(detail)) return detail;
  return size.largerMb === undefined
    ? `${detail}. It ran on the stack's largest executor, of ${size.memoryMb} MB. Deploy a larger size in \`memorySizes\`, or split the item`
    : `${detail}. It ran on an executor of ${size.memoryMb} MB. Pass \`memoryMb: ${size.largerMb}\``;
}
