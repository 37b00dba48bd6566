// Makes the folders in a user's project that hold fanray's data.

import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';

/** A new folder tells git to ignore it. One that is already there may hold the user's own files, and stays as it is. */
export function makeIgnoredFolder(dir: string): void {
  if (mkdirSync(dir, { recursive: true }) !== undefined) writeFileSync(join(dir, '.gitignore'), '*\n');
}
