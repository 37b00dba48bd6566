// What the fixtures of rows are made by and opened with. Its stream must not change, as it is a checkpoint's code.
import { rows, stream } from 'fanray';

const { isStoring } = JSON.parse(process.argv[2]);

// The rows after the stop have a further column, so the earlier parts are written once more.
function rowOf(id) {
  if (id === 8 && process.env.IS_STORING) throw new Error('stopped halfway');
  if (id === 0 && !process.env.IS_STORING) throw new Error('The stream has started afresh.');
  return id < 10 ? { id } : { id, late: true };
}

const options = { format: 'parquet', checkpoint: 'fixture of rows', epochSize: 4 };
const writing = stream
  .from(Array.from({ length: 12 }, (_, id) => id))
  .map(rowOf)
  .writeRows('parts/', { ...options, env: { IS_STORING: isStoring ? 'yes' : undefined } });
if (isStoring) await writing.catch((error) => console.log(error.message));
else {
  const read = [];
  const written = (await writing).rows;
  for await (const row of rows('parts/')) read.push(row);
  console.log(JSON.stringify({ written, read }));
}
