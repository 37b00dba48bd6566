import { fileURLToPath } from 'node:url';
import { defineConfig, type Plugin, type TestProjectInlineConfiguration } from 'vitest/config';
import { withSharedShapes } from './scripts/bundle.js';
import { MixingSequencer } from './test/support/sequencer.js';

const file = (path: string): string => fileURLToPath(new URL(path, import.meta.url));
const source = { 'fanray/tune': file('src/tune/index.ts'), fanray: file('src/index.ts') };
const hasCoverage = process.argv.includes('--coverage');
// Tests use the build, which is loaded as an installed package is, and in a tenth of the time. Only the source has coverage.
const built = hasCoverage ? source : { 'fanray/tune': file('dist/tune.js'), fanray: file('dist/index.js') };
const limits = { testTimeout: 120_000, hookTimeout: 180_000 };

// The simulation runs the source, and is an eighth quicker with this step of the build.
const sharedShapes: Plugin = {
  name: 'shared shapes',
  enforce: 'post',
  // No line moves, so the source map still holds.
  transform: (code) => ({ code: withSharedShapes(code, 'module'), map: null }),
};

function project(
  name: string,
  folder: string,
  backend: 'local' | 'stack',
  groupOrder = 0,
): TestProjectInlineConfiguration {
  const hasBackend = name !== 'unit' && name !== 'simulation';
  return {
    resolve: { alias: hasBackend ? built : source },
    plugins: name === 'simulation' && !hasCoverage ? [sharedShapes] : [],
    test: {
      ...limits,
      name,
      include: [`test/${folder}/**/*.test.ts`],
      setupFiles: hasBackend ? ['test/support/use-backend.ts'] : [],
      server: { deps: { external: [/[\\/]dist[\\/]/] } },
      // The simulation makes much short-lived garbage.
      execArgv: name === 'simulation' ? ['--min-semi-space-size=32', '--max-semi-space-size=64'] : [],
      provide: { backend },
      sequence: { groupOrder },
    },
  };
}

export default defineConfig({
  test: {
    globalSetup: 'test/support/global-setup.ts',
    // Each test file drives processes of its own, but spends part of its time waiting.
    maxWorkers: 3,
    sequence: { sequencer: MixingSequencer },
    // This counts what runs in the tests' own processes. A worker's code counts only where the simulation runs it.
    coverage: { include: ['src/**/*.ts'], reporter: ['text-summary', 'html'], reportsDirectory: '.cache/coverage' },
    projects: [
      project('unit', 'unit', 'local'),
      project('simulation', 'simulation', 'local'),
      project('local', 'behaviour', 'local'),
      project('stack', 'behaviour', 'stack'),
      project('system', 'system', 'local'),
      project('installed', 'installed', 'local'),
      // Last, as it judges the requests that the others made.
      project('permissions', 'permissions', 'local', 1),
      // These need more than npm, and run only through the scripts that provide it.
      ...(process.env.FANRAY_EMULATOR ? [project('deployed', 'deployed', 'stack')] : []),
      ...(process.env.WITH_VISUAL ? [project('visual', 'visual', 'local')] : []),
      ...(process.env.WITH_PYTHON ? [project('interop', 'interop', 'local')] : []),
      ...(process.env.OTHER_NODE ? [project('two-nodes', 'two-nodes', 'local')] : []),
    ],
  },
});
