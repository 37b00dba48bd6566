import { mkdirSync, readdirSync, utimesSync } from 'node:fs';
import { basename, join } from 'node:path';
import { expect, test } from 'vitest';
import { newOwnedFolder, removeOrphanedFolders } from '../../src/common/owned-folders.js';
import { freshDir } from '../support/folders.js';

test("a dead process's folder is removed, and another machine's only once it is long unused", async () => {
  const parent = freshDir();
  const own = basename(newOwnedFolder(parent));
  // No process has an id this large.
  const dead = own.replace(`-${process.pid}-`, '-99999999-');
  const [fresh, old] = ['fanray-000000-99999999-fresh', 'fanray-000000-99999999-old'];
  for (const name of [dead, fresh, old, 'other']) mkdirSync(join(parent, name));
  for (const name of [old, 'other']) utimesSync(join(parent, name), 0, 0);
  await removeOrphanedFolders(parent);
  expect(readdirSync(parent).sort()).toEqual([fresh, own, 'other'].sort());
});
