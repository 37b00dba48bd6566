export const Exit = { success: 0, failure: 1, usage: 2 } as const;

export interface Command {
  summary: string;
  help: string;
  /** The names of its options, each of which takes a value. */
  flags: string[];
  /** Resolves to the exit status. */
  run(flags: Record<string, string | undefined>): Promise<number>;
}
