// Runs the soak from a bundle, where it is twice as quick as under tsx.
import { pathToFileURL } from 'node:url';
import { bundle } from './bundle.js';

const outfile = '.cache/soak.mjs';
await bundle({
  entryPoints: ['test/simulation/soak.ts'],
  outfile,
  format: 'esm',
  define: {},
  alias: { fanray: './src/index.ts' },
});
await import(pathToFileURL(outfile).href);
