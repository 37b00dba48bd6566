import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { freshDir } from '../support/folders.js';
import { script, start } from '../support/programs.js';

test("a text stream's line counts the bytes of its files", async () => {
  const dir = freshDir();
  writeFileSync(join(dir, 'small.txt'), 'ab\n');
  writeFileSync(join(dir, 'large.txt'), 'ninebytes\n'.repeat(50_000));
  const source = "require('fanray').stream.textFile(process.argv[1]).toArray({ progress: true })";
  const { stderr } = await start(process.execPath, ['-e', source, dir], { env: { FANRAY_DIR: freshDir() } }).ended;
  expect(stderr).toMatch(/stream {2}500kB done .*\n$/);
});

test("a pipe gets no bar, unless asked for plain lines, and `logs: 'inherit'` is not touched", async () => {
  const run = (options: object): ReturnType<typeof start>['ended'] =>
    start(process.execPath, script('napping', options)).ended;
  expect(await run({})).toMatchObject({ stderr: '', stdout: '[nap() item 1] one\n' });
  expect(await run({ progress: true, logs: 'inherit' })).toMatchObject({
    stderr: expect.stringMatching(/nap\(\) {2}█{30} {2}4\/4 {2}[\d.]+\/s {2}in [\d.]+ m?s\n$/),
    stdout: '\x1b[1mone\n',
  });
});
