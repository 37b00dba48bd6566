import { expect, test } from 'vitest';
import { upTo } from '../support/results.js';
import { decoderFailureOf } from './fuzz-decoders.js';
import { splittingFailureOf } from './fuzz-splitting.js';

test.each([
  ['a file gives the same rows and errors however it is cut', splittingFailureOf],
  ['damaged blobs are refused, and no bytes hang the reader of values', decoderFailureOf],
])('%s', async (_, failureOf) => {
  // The last seeds have found faults in longer runs.
  for (const seed of [...upTo(1000), 128_166, 141_624, 175_954, 1_453_516])
    expect(await failureOf(seed)).toBeUndefined();
});
