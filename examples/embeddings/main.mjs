// Embeds the column `text` of a CSV file, and writes the rows with their vectors as Parquet:
// node main.mjs texts.csv vectors.parquet
// It needs `npm install @huggingface/transformers`. Run again, it computes only the rows that are new or unfinished.
import { pipeline } from '@huggingface/transformers';
import { batched, imap, perWorker, rows, writeRows } from 'fanray';

const [from, to] = process.argv.slice(2);
if (to === undefined) {
  console.error('Usage: node main.mjs <CSV with a column named text> <Parquet file to write>');
  process.exit(2);
}

const model = perWorker(() => pipeline('feature-extraction', 'Xenova/all-MiniLM-L6-v2', { dtype: 'fp32' }));

async function embedMany(batch) {
  const extract = await model();
  const texts = batch.map(({ text }) => text);
  const { data, dims } = await extract(texts, { pooling: 'mean', normalize: true });
  return batch.map((row, at) => ({ ...row, embedding: data.slice(at * dims[1], (at + 1) * dims[1]) }));
}

const embedded = imap(batched(embedMany, { size: 32 }), rows(from, { types: { text: 'string' } }), {
  checkpoint: 'embeddings',
  // Workers download the model. Behind a company's proxy, they need the same certificates as this script.
  env: { NODE_EXTRA_CA_CERTS: process.env.NODE_EXTRA_CA_CERTS },
});
const written = await writeRows(to, embedded, { overwrite: true });
console.log(`Wrote ${written.rows} rows, of which ${embedded.stats.replayed} came from the checkpoint.`);
