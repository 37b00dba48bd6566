// Serves a model that turns a text into its embedding: node main.mjs [port]
//   curl -d 'The cat sat on the mat.' http://127.0.0.1:8000
// It needs `npm install @huggingface/transformers`. Each answer names the process that made it. Kill that process while
// requests come in, and they are all still answered.
import { createServer } from 'node:http';
import { text as readText } from 'node:stream/consumers';
import { pipeline } from '@huggingface/transformers';
import { actor, get, perWorker, replicasOf } from 'fanray';

const [REPLICAS, MOST_IN_BATCH, MOST_WAITING, MOST_BYTES] = [2, 32, 10_000, 100_000];

const model = perWorker(() => pipeline('feature-extraction', 'Xenova/all-MiniLM-L6-v2', { dtype: 'fp32' }));

class Embedder {
  async embed(texts) {
    const extract = await model();
    const vectors = (await extract(texts, { pooling: 'mean', normalize: true })).tolist();
    return vectors.map((embedding) => ({ embedding, batchSize: texts.length, process: process.pid }));
  }
}

const embedder = actor(Embedder, {
  replicas: REPLICAS,
  // A replica that dies is started again, and so is the call that it was running.
  maxRestarts: Infinity,
  maxTaskRetries: 3,
  idleTimeoutMs: 600_000,
  // Workers download the model. Behind a company's proxy, they need the same certificates as this script.
  env: { NODE_EXTRA_CA_CERTS: process.env.NODE_EXTRA_CA_CERTS },
}).remote();

// A request goes out at once if a replica is free. Those that come while all are busy form the next batch.
const waiting = [];
let busy = 0;

async function sendBatches() {
  if (busy === REPLICAS) return;
  busy++;
  while (waiting.length > 0) {
    const batch = waiting.splice(0, MOST_IN_BATCH);
    try {
      const answers = await embedder.embed.remote(batch.map(({ text }) => text));
      for (const [at, { reply }] of batch.entries()) reply(200, answers[at]);
    } catch (error) {
      for (const { reply } of batch) reply(500, { error: error.message });
    }
  }
  busy--;
}

const server = createServer(async (request, response) => {
  const reply = (status, body) =>
    response.writeHead(status, { 'content-type': 'application/json' }).end(JSON.stringify(body));
  if (request.method !== 'POST' || !(Number(request.headers['content-length']) <= MOST_BYTES))
    return reply(400, { error: `POST a text of up to ${MOST_BYTES} bytes, with its Content-Length.` });
  if (waiting.length >= MOST_WAITING) return reply(503, { error: 'Too many requests are waiting.' });
  const text = await readText(request).catch(() => undefined);
  if (text === undefined) return;
  waiting.push({ text, reply });
  await sendBatches();
});

// The first replica downloads the model, and the others find it on the disk if they share one.
const [first, ...others] = replicasOf(embedder);
await first.embed.remote(['Load the model.']);
await get(others.map((replica) => replica.embed.remote(['Load the model.'])));
server.listen(Number(process.argv[2] ?? 8000), '127.0.0.1', () =>
  console.log(`Listening on http://127.0.0.1:${server.address().port}`),
);
