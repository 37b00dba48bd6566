// Reads, filters, maps and writes a table: as a stream, and as a plain loop with the same libraries.
import { once } from 'node:events';
import { createReadStream, createWriteStream, mkdirSync, mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { rows, stream } from 'fanray';
import { peakBytes } from './memory.mjs';
import { settings } from './workloads.mjs';

const { system, text: input, format } = settings();
const expected = JSON.parse(readFileSync(`${input}.json`, 'utf8'));

const isLarge = (order) => Number(order.quantity) > 5;
const withTotal = (order) => ({ ...order, total: Number(order.cents) * Number(order.quantity) });

function withStream(path, folder) {
  return stream.rows(path).filter(isLarge).map(withTotal).writeRows(folder, { format });
}

async function csvLoop(path, folder) {
  const { default: Papa } = await import('papaparse');
  const out = createWriteStream(join(folder, 'out.csv'));
  let header = true;
  await new Promise((complete, error) => {
    const chunk = ({ data }) => {
      const kept = data.filter(isLarge).map(withTotal);
      if (kept.length > 0) out.write(`${Papa.unparse(kept, { header, newline: '\n' })}\n`);
      header &&= kept.length === 0;
    };
    Papa.parse(createReadStream(path, 'utf8'), {
      header: true,
      delimiter: ',',
      newline: '\n',
      skipEmptyLines: true,
      chunk,
      complete,
      error,
    });
  });
  await once(out.end(), 'close');
}

async function parquetLoop(path, folder) {
  const { asyncBufferFromFile, parquetMetadataAsync, parquetReadObjects } = await import('hyparquet');
  const { compressors } = await import('hyparquet-compressors');
  const { fileWriter, ParquetWriter } = await import('hyparquet-writer');
  const { snappyCompressor } = await import('hysnappy');
  const file = await asyncBufferFromFile(path);
  const metadata = await parquetMetadataAsync(file);
  const [root, ...columns] = [...metadata.schema, { name: 'total', type: 'INT32', repetition_type: 'OPTIONAL' }];
  const schema = [{ ...root, num_children: columns.length }, ...columns];
  const writer = new ParquetWriter({
    writer: fileWriter(join(folder, 'out.parquet')),
    schema,
    compressors: { SNAPPY: snappyCompressor() },
  });
  let rowEnd = 0;
  for (const group of metadata.row_groups) {
    const rowStart = rowEnd;
    rowEnd += Number(group.num_rows);
    const kept = (await parquetReadObjects({ file, metadata, compressors, rowStart, rowEnd }))
      .filter(isLarge)
      .map(withTotal);
    await writer.write({
      columnData: columns.map(({ name }) => ({ name, data: kept.map((row) => row[name]) })),
      rowGroupSize: 100_000,
    });
  }
  await writer.finish();
}

const run = system === 'loop' ? { csv: csvLoop, parquet: parquetLoop }[format] : withStream;
const dir = mkdtempSync(join(tmpdir(), 'orders'));
const [warm, folder] = ['warm', 'out'].map((name) => mkdirSync(join(dir, name), { recursive: true }));
await run(expected.warm, warm);
const startedAt = performance.now();
await run(input, folder);
const measured = { ms: performance.now() - startedAt, peakBytes: peakBytes() };
let [count, sum] = [0, 0];
for await (const { total } of rows(folder, { columns: ['total'] })) [count, sum] = [count + 1, sum + Number(total)];
rmSync(dir, { recursive: true });
if (count !== expected.rows || sum !== expected.total) throw new Error('The result is wrong.');
console.log(JSON.stringify(measured));
