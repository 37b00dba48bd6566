// Detects Vitest.

interface VitestState {
  /** The test file being run. */
  filepath?: string;
  config?: { root?: string };
}

/** What Vitest says of itself, in a process that it runs. */
export function vitestState(): VitestState | undefined {
  return (globalThis as { __vitest_worker__?: VitestState }).__vitest_worker__;
}
