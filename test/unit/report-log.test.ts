import { closeSync, fstatSync, mkdtempSync, openSync, rmSync, writeSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import fc from 'fast-check';
import { afterAll, expect, test } from 'vitest';
import { ReportLogReader, ReportLogWriter } from '../../src/worker/report-log.js';
import { encodeFrame, type NumberedFrame } from '../../src/worker/runner.js';
import { openUnnamedFile } from '../../src/worker/spool.js';

const dir = mkdtempSync(join(tmpdir(), 'fanray-report-log-'));
afterAll(() => rmSync(dir, { recursive: true }));

const NO_BODY = Buffer.alloc(0);
const headerOf = (nth: number): NumberedFrame => ({ kind: 'loaded', nth });

function openLog() {
  const fd = openUnnamedFile(dir) as number;
  const received: [nth: number, bytes: number][] = [];
  const reader = new ReportLogReader(fd, ({ nth }, body) => received.push([nth, body.length]));
  return { fd, received, reader, writer: new ReportLogWriter(fd) };
}

test('frames arrive once and in order, whichever way each takes and whenever the file is read', () => {
  const step = fc.oneof(
    fc.constantFrom('read the pipe', 'read the file', 'end the assignment'),
    fc.record({ canWait: fc.boolean(), bytes: fc.constantFrom(0, 9, 70_000, 600_000) }),
  );
  const property = fc.property(fc.array(step, { maxLength: 30 }), (steps) => {
    const { fd, received, reader, writer } = openLog();
    const sent: typeof received = [];
    const pipe: [NumberedFrame, Buffer][] = [];
    const send = (bytes: number, canWait: boolean) => {
      const [header, body] = [headerOf(sent.length), Buffer.alloc(bytes)];
      sent.push([header.nth, bytes]);
      if (!canWait || !writer.write(encodeFrame(header, [body]))) pipe.push([header, body]);
    };
    for (const next of [...steps, 'end the assignment']) {
      if (typeof next === 'object') send(next.bytes, next.canWait);
      else if (next === 'read the file') reader.catchUp();
      else if (next === 'read the pipe') for (const frame of pipe.splice(0, 1)) reader.fromPipe(...frame);
      else {
        send(0, false);
        for (const frame of pipe.splice(0)) reader.fromPipe(...frame);
        reader.clear();
        writer.rewind();
      }
      expect(fstatSync(fd).size).toBeLessThanOrEqual(2 ** 20);
    }
    reader.close();
    expect(received).toEqual(sent);
  });
  fc.assert(property, { seed: 1, numRuns: 100 });
});

test('a frame that was cut short in the file, and sent again through the pipe, arrives once', () => {
  const { fd, received, reader } = openLog();
  writeSync(fd, Buffer.concat(encodeFrame(headerOf(0))).subarray(0, 12));
  reader.catchUp();
  reader.fromPipe(headerOf(0), NO_BODY);
  reader.close();
  expect(received).toEqual([[0, 0]]);
});

test('a file that cannot be written leaves every frame to the pipe', () => {
  const fd = openSync(import.meta.filename, 'r');
  expect(new ReportLogWriter(fd).write(encodeFrame(headerOf(0)))).toBe(false);
  closeSync(fd);
});

test('a missing frame is an error, as the outcomes after it would go to the wrong items', () => {
  const { received, reader } = openLog();
  expect(() => reader.fromPipe(headerOf(1), NO_BODY)).toThrow('one of its reports is missing');
  reader.close();
  expect(received).toEqual([]);
});
