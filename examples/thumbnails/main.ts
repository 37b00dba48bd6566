// Makes a thumbnail of every image in a folder, with sharp on the workers: tsx examples/thumbnails/main.ts <from> <to>
import { mkdir, readdir, readFile, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { imap, TaskError } from 'fanray';
import sharp from 'sharp';

const SIZE = 128;

const [from, to] = process.argv.slice(2);
if (from === undefined || to === undefined) {
  console.error('Usage: tsx examples/thumbnails/main.ts <folder of images> <folder for thumbnails>');
  process.exit(2);
}

async function* images(folder: string): AsyncGenerator<{ name: string; bytes: Buffer }> {
  for (const name of await readdir(folder)) {
    if (/\.(jpe?g|png|webp)$/i.test(name)) yield { name, bytes: await readFile(join(folder, name)) };
  }
}

function shrink(bytes: Buffer): Promise<Buffer> {
  return sharp(bytes).rotate().resize(SIZE, SIZE, { fit: 'inside' }).webp().toBuffer();
}

await mkdir(to, { recursive: true });
const options = { external: ['sharp'], withArgs: true, keepOrder: false, safeExceptions: true } as const;
for await (const [{ name }, thumbnail] of imap(({ bytes }) => shrink(bytes), images(from), options)) {
  if (thumbnail instanceof TaskError) console.error(`${JSON.stringify(name)}: ${thumbnail.message}`);
  else await writeFile(join(to, `${name}.webp`), thumbnail);
}
