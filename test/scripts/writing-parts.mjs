// Copies a CSV file to Parquet under a checkpoint, slowly, and leaves a mark for each row.
import { setTimeout as sleep } from 'node:timers/promises';
import { stream } from 'fanray';
import { mark } from '../support/marks.mjs';

const { place, checkpoint, dir } = JSON.parse(process.argv[2]);

const written = await stream
  .rows(`${place}in.csv`, { types: { id: 'number' }, chunkBytes: 500 })
  .map(async (row) => {
    mark(dir, row.id);
    if (row.id % 20 === 0) await sleep(20);
    return row;
  })
  .writeRows(`${place}out/`, { format: 'parquet', checkpoint });
console.log(JSON.stringify(written));
