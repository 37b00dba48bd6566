// Starts a worker on this machine from the code cache: node launch.cjs <script> <its arguments>

import { requireCached } from '../src/common/code-cache.js';

process.argv.splice(1, 1);
requireCached(process.argv[1] as string);
