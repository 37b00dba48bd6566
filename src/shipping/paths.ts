// Paths that mean the same on every platform.

import { relative, sep } from 'node:path';

/** A path as it is written in a bundle or an archive: relative to the program's root, with forward slashes. */
export function portablePath(root: string, path: string): string {
  return relative(root, path).split(sep).join('/') || '.';
}

/** The same, as a source map names it: a relative URL. */
export function portableUrl(root: string, path: string): string {
  return portablePath(root, path).split('/').map(encodeURIComponent).join('/');
}
