// Stores and loads an actor's code, options and constructor arguments.

import type { Blobs } from '../../backends/ports.js';
import type { ActorSettings } from '../../options/actor-options.js';
import { homePrefix, isDetached, type Registration } from '../../protocol/actors.js';
import { codeBlobKey } from '../../protocol/addresses.js';
import { type Code, decodeCode } from '../../protocol/archive.js';
import { decodeBlob, encodeBlobPieces } from '../../protocol/blob.js';

/** All that it takes to make an actor's instance. This is part of the stored format. */
export interface Definition {
  code: Omit<Code, 'blobs'>;
  settings: ActorSettings;
  /** How many tasks it is nested in. */
  depth: number;
  /** The entry of the constructor's arguments. */
  args: Buffer;
}

function definitionKey(actor: Registration): string {
  return `${homePrefix(actor)}definition`;
}

/**
 * Blobs under `code/` expire, so an actor that outlives drivers has its own copy of its code. Every actor has its own
 * copy of its captured values.
 */
export function codeKeyOf(actor: Registration, code: Definition['code'], hash: string): string {
  return isOwnCopy(actor, code, hash) ? `${homePrefix(actor)}${hash}.code` : codeBlobKey(hash);
}

function isOwnCopy(actor: Registration, { captured }: Definition['code'], hash: string): boolean {
  return isDetached(actor) || hash === captured;
}

export async function storeOwnCode(blobs: Blobs, actor: Registration, code: Code): Promise<void> {
  const own = code.blobs.filter(({ hash }) => isOwnCopy(actor, code, hash));
  await Promise.all(own.map(({ hash, blob }) => blobs.put(codeKeyOf(actor, code, hash), blob)));
}

export async function storeDefinition(
  blobs: Blobs,
  actor: Registration,
  definition: Definition & { code: Code },
): Promise<void> {
  const { code, args, settings, depth } = definition;
  const { name, program, captured, files } = code;
  const text = JSON.stringify({ code: { name, program, captured, files }, settings, depth });
  await Promise.all([
    blobs.put(definitionKey(actor), encodeBlobPieces([Buffer.from(text), args])),
    storeOwnCode(blobs, actor, code),
  ]);
}

export async function fetchDefinition(blobs: Blobs, actor: Registration): Promise<Definition> {
  const key = definitionKey(actor);
  const [text, args] = decodeBlob(await blobs.get(key), `The blob ${key}`);
  return { ...JSON.parse(String(text)), args };
}

/** The bundle that the actor's tasks are made from. */
export async function fetchCode(blobs: Blobs, actor: Registration, { code }: Definition): Promise<Code> {
  const fetching = code.program.archives.map(async (hash) => {
    const blob = await blobs.get(codeKeyOf(actor, code, hash));
    decodeCode(blob, hash);
    return { hash, blob: blob as Buffer };
  });
  return { ...code, blobs: await Promise.all(fetching) };
}
