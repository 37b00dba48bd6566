// Reads the files that go into a program.

import { readdirSync, readFileSync, realpathSync, type Stats, statSync } from 'node:fs';
import { join } from 'node:path';
import { ShippingError } from '../../common/errors.js';
import { isExecutable } from '../../common/platform.js';
import type { ArchivedFile } from '../../protocol/archive.js';

/** Lambda's temporary disk is 512 MB, which a program shares with what its function writes. */
const MAX_PROGRAM_BYTES = 400 * 2 ** 20;

/** What to leave out of a folder: entries by their name, and files by what they hold. */
interface Skipped {
  names: RegExp;
  file?(path: string, content: Buffer): boolean;
}

/** Reads the files of one program, and can tell later whether any of them has changed. */
export class FileSet {
  readonly #stamps = new Map<string, string>();
  #bytes = 0;

  get isCurrent(): boolean {
    for (const [path, stamp] of this.#stamps)
      if (stampOf(statSync(path, { throwIfNoEntry: false })) !== stamp) return false;
    return true;
  }

  /** Installed packages are taken not to change under a running script, which keeps shipping again quick. */
  watch(path: string, stats = statSync(path)): void {
    if (!/[\\/]node_modules[\\/]/.test(path)) this.#stamps.set(path, stampOf(stats));
  }

  /** A file, or all that is under a folder but for what `skip` names. `as` is its path in the archive. */
  read(path: string, as: string, skip?: Skipped, above: readonly string[] = []): ArchivedFile[] {
    const stats = statSync(path, { throwIfNoEntry: false });
    if (stats === undefined || !(stats.isFile() || stats.isDirectory())) return [];
    this.watch(path, stats);
    if (stats.isFile()) {
      // A file that is too large by itself is not even read.
      const content = stats.size > MAX_PROGRAM_BYTES && !skip?.file ? Buffer.alloc(0) : readFileSync(path);
      if (skip?.file?.(path, content)) return [];
      this.#count(stats.size, path);
      return [{ path: as, content, executable: isExecutable(stats.mode, content) || undefined }];
    }
    // A link may lead back to a folder above it.
    const real = realpathSync(path);
    if (above.includes(real)) return [];
    const names = readdirSync(path).filter((name) => !skip?.names.test(name));
    return names.sort().flatMap((name) => this.read(join(path, name), `${as}/${name}`, skip, [...above, real]));
  }

  #count(bytes: number, path: string): void {
    this.#bytes += bytes;
    if (this.#bytes <= MAX_PROGRAM_BYTES) return;
    throw new ShippingError(
      `The included files and external packages pass the limit of ${MAX_PROGRAM_BYTES / 2 ** 20} MiB at ${path}. ` +
        'Include less, or put large data in S3 and let the function read it there.',
    );
  }
}

function stampOf(stats: Stats | undefined): string {
  return `${stats?.ino} ${stats?.size} ${stats?.mtimeMs} ${stats?.ctimeMs}`;
}
