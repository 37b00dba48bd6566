import fc from 'fast-check';
import { expect, test } from 'vitest';
import { encodeFrame, frameReader } from '../../src/worker/runner.js';

test('frames read back as they were written, however the stream is cut', () => {
  const cuts = fc.array(fc.integer({ min: 1, max: 60 }), { minLength: 1 });
  const property = fc.property(fc.array(fc.uint8Array({ maxLength: 40 })), cuts, (bodies, lengths) => {
    const frames = bodies.map((body, at) => [{ kind: 'failed', message: `é${at}` }, Buffer.from(body)] as const);
    const stream = Buffer.concat(frames.flatMap(([header, body]) => encodeFrame(header, [body])));
    const read: unknown[] = [];
    const feed = frameReader((header, body) => read.push([header, body]));
    for (let at = 0, nth = 0; at < stream.length; nth++) {
      const end = at + (lengths[nth % lengths.length] as number);
      feed(stream.subarray(at, end));
      at = end;
    }
    expect(read).toEqual(frames);
  });
  fc.assert(property, { seed: 1, numRuns: 500 });
});
