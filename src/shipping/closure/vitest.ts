// Detects Vitest, and loads modules as it does.

interface VitestState {
  /** The test file being run. */
  filepath?: string;
  config?: { root?: string };
}

/** What Vitest says of itself, in a process that it runs. */
export function vitestState(): VitestState | undefined {
  return (globalThis as { __vitest_worker__?: VitestState }).__vitest_worker__;
}

/** Vitest 4 has a `moduleRunner`, and earlier versions have an `executor`. */
interface VitestMocker {
  moduleRunner?: { import(path: string): Promise<unknown> };
  executor?: { executeFile(path: string): Promise<unknown> };
}

/** Gives a module as a test would import it, compiled and with its mocks. Gives nothing outside Vitest. */
export function importInVitest(path: string): Promise<unknown> | undefined {
  const mocker = (globalThis as { __vitest_mocker__?: VitestMocker }).__vitest_mocker__;
  return mocker?.moduleRunner?.import(path) ?? mocker?.executor?.executeFile(path);
}
