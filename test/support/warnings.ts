import { vi } from 'vitest';

/** Resolves to the warnings that are given while `work` runs, each as its code and its message. */
export async function warningsOf(work: () => Promise<unknown>): Promise<string[]> {
  const spy = vi.spyOn(process, 'emitWarning').mockReturnValue();
  try {
    await work();
    return spy.mock.calls.map(([message, options]) => `${(options as { code?: string }).code}: ${message}`);
  } finally {
    spy.mockRestore();
  }
}
