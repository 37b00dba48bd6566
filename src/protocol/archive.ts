// Encodes shipped code and files as blobs that are stored under their hashes.

import { codeBlobKey, sha256 } from './addresses.js';
import { DamagedData, decodeBlob, encodeBlob } from './blob.js';
import type { Program } from './events.js';

/** The name of the bundle in its archive. Its default export takes the captured values and gives the function. */
export const BUNDLE_FILE = 'fanray-bundle.mjs';

export interface ArchivedFile {
  /** Relative to the program's root, with forward slashes. It may lead out of the root. */
  path: string;
  content: Uint8Array;
  executable?: boolean;
}

/** A blob that is stored under its own hash: an archive, or a function's captured values. */
export interface CodeBlob {
  hash: string;
  blob: Buffer;
}

/** A function, ready to be sent to executors. */
export interface Code {
  /** How messages refer to the function. */
  name: string;
  program: Program;
  captured?: string;
  /** Where the captured values are stored already, if something other than the driver keeps them. */
  capturedKey?: string;
  /** Every blob that `program` and `captured` name. */
  blobs: readonly CodeBlob[];
  /** What was named in `include` and `external`. */
  files?: readonly string[];
  /** The ids of the user's classes that the bundle holds. */
  classes?: ReadonlySet<string>;
  /** Whether it starts tasks, maps or calls of actors, as far as its text shows. It is absent if the text shows none. */
  startsWork?: 'likely' | 'unknown';
  /** Whether its text names `RetryLater`. */
  mayAskForPause?: boolean;
}

/** What tells a checkpoint whether its results came from this code. */
export interface Identity {
  id: string;
  /** The id that format 1 gave the same code. */
  formerId?(): Promise<string | undefined>;
  /** By name, hashes of what the code reads and its id leaves out, such as environment variables. */
  surroundings?: Readonly<Record<string, string>>;
  /** Whether workers now get set-up or module state that they did not under format 1. */
  hasSetup?: boolean;
}

export function encodeCode(sections: readonly Uint8Array[]): CodeBlob {
  const blob = encodeBlob(sections);
  return { hash: sha256(blob), blob };
}

/** Checks the hash, so that a worker runs only the code that its event names. */
export function decodeCode(blob: Buffer | undefined, hash: string): Buffer[] {
  const what = `The blob ${codeBlobKey(hash)}`;
  if (blob !== undefined && sha256(blob) !== hash) throw new DamagedData(`${what} is damaged`);
  return decodeBlob(blob, what);
}

export function encodeArchive(files: readonly ArchivedFile[]): CodeBlob {
  const listing = JSON.stringify(files.map(({ path, executable }) => ({ path, executable })));
  return encodeCode([Buffer.from(listing), ...files.map(({ content }) => content)]);
}

export function decodeArchive(blob: Buffer | undefined, hash: string): ArchivedFile[] {
  const [listing, ...contents] = decodeCode(blob, hash);
  const files: Omit<ArchivedFile, 'content'>[] = JSON.parse(String(listing));
  return files.map((file, at) => ({ ...file, content: contents[at] as Buffer }));
}
