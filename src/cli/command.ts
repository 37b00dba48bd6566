// What every command of the CLI looks like.

export const Exit = { success: 0, failure: 1, usage: 2 } as const;

/** What followed a command's name. */
export interface CommandInput {
  flags: Record<string, string | undefined>;
  switches: ReadonlySet<string>;
  lists: Record<string, string[] | undefined>;
  operands: readonly string[];
}

export interface Command {
  summary: string;
  /** The help text, whose first line is the usage. */
  help: string;
  /** The names of its options that take a value, and of those that do not. */
  flags: string[];
  switches?: string[];
  /** The options that may be given several times. */
  lists?: string[];
  /** Whether its operands are another program's command line. That begins at the first operand, or after `--`. */
  runsCommand?: boolean;
  /** The numbers of arguments that it accepts beside those. */
  operands?: number[];
  /** Resolves to the exit status. */
  run(given: CommandInput): Promise<number>;
}
