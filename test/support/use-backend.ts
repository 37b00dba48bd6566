// Runs before each test file, and points fanray at the backend of the file's project.
import { shutdown } from 'fanray';
import { afterAll, inject } from 'vitest';
import { DUMMY_AWS } from '../../src/emulation/loopback.js';
import { freshDir } from './folders.js';

for (const name of Object.keys(process.env)) if (/^(AWS|FANRAY)_/.test(name)) delete process.env[name];
Object.assign(process.env, DUMMY_AWS, { FANRAY_DIR: freshDir(), FANRAY_CONCURRENCY: '2' });
if (inject('backend') === 'stack') Object.assign(process.env, inject('stackEnv'));

afterAll(shutdown);
