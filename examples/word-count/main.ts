// Counts the words in every Markdown file under a folder: npm start [-- <folder>]
import { readdir, readFile } from 'node:fs/promises';
import { join, resolve } from 'node:path';
import { imap } from 'fanray';
import { countWords } from './count-words.js';

// npm runs scripts in the project's folder, and says in INIT_CWD where the user was.
const folder = process.argv[2] === undefined ? 'node_modules' : resolve(process.env.INIT_CWD ?? '.', process.argv[2]);
const entries = await readdir(folder, { recursive: true, withFileTypes: true }).catch((error: Error) => {
  console.error(`Cannot read the folder: ${error.message}`);
  process.exit(1);
});
const files = entries.filter((entry) => entry.isFile() && /\.(md|markdown)$/i.test(entry.name));

// Workers cannot see this machine's disk, so each file's text travels as an item. It is read only when there is room.
async function* texts(): AsyncGenerator<string> {
  for (const { parentPath, name } of files) {
    const bytes = await readFile(join(parentPath, name));
    const encoding = { fffe: 'utf-16le', feff: 'utf-16be' }[bytes.toString('hex', 0, 2)] ?? 'utf-8';
    yield new TextDecoder(encoding).decode(bytes);
  }
}

const totals = new Map<string, number>();
const results = imap(countWords, texts(), { total: files.length, keepOrder: false });
for await (const counts of results) {
  for (const [word, count] of counts) totals.set(word, (totals.get(word) ?? 0) + count);
}

const top = [...totals].sort(([a, m], [b, n]) => n - m || (a < b ? -1 : 1)).slice(0, 10);
for (const [word, count] of top) console.log(`${String(count).padStart(9)}  ${word}`);
const { completed, invocations, elapsedMs } = results.stats;
console.log(`\n${completed} items, ${invocations} invocations, ${(elapsedMs / 1000).toFixed(1)} s`);
