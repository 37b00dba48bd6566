import { createRequire } from 'node:module';
import { expect, test } from 'vitest';
import * as library from '../../src/index.js';

const copy: typeof library = createRequire(import.meta.url)('../../dist/index.cjs');

test('instanceof holds across copies of the library, and only up the hierarchy', () => {
  const error = new copy.TaskTimeoutError('late');
  const classes = Object.entries(library).filter(([name]) => name.endsWith('Error'));
  expect(copy.TaskError).not.toBe(library.TaskError);
  expect(classes.filter(([, kind]) => error instanceof kind).map(([name]) => name)).toEqual([
    'FanrayError',
    'TaskError',
    'TaskTimeoutError',
  ]);
  expect([error.name, error.constructor.name]).toEqual(['TaskTimeoutError', 'TaskTimeoutError']);
});

test("a user's subclass is not mistaken for its base", () => {
  class Mine extends library.TaskError {}
  expect([new Mine('') instanceof library.TaskError, new library.TaskError('') instanceof Mine]).toEqual([true, false]);
});
