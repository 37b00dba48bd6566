// Embeds each line of a file with a small model, which every worker loads once: node main.mjs <file>
// It needs `npm install @huggingface/transformers`, and prints one vector on each line, as JSON.
import { readFile } from 'node:fs/promises';
import { pipeline } from '@huggingface/transformers';
import { imap, perWorker } from 'fanray';

const [file] = process.argv.slice(2);
if (file === undefined) {
  console.error('Usage: node main.mjs <file with one text on each line>');
  process.exit(2);
}

const model = perWorker(() => pipeline('feature-extraction', 'Xenova/all-MiniLM-L6-v2', { dtype: 'fp32' }));

async function embed(text) {
  const extract = await model();
  const { data } = await extract(text, { pooling: 'mean', normalize: true });
  return Array.from(data);
}

const texts = (await readFile(file, 'utf8')).split(/\r?\n/).filter(Boolean);
// Workers download the model. Behind a company's proxy, they need the same certificates as this script.
const env = { NODE_EXTRA_CA_CERTS: process.env.NODE_EXTRA_CA_CERTS };
for await (const vector of imap(embed, texts, { env })) console.log(JSON.stringify(vector));
