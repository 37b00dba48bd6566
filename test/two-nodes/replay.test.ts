// Runs under `npm run test:node24`.
import type { MapStats } from 'fanray';
import { expect, test } from 'vitest';
import { freshDir } from '../support/folders.js';
import { output, script } from '../support/programs.js';

const NODES = [process.execPath, process.env.OTHER_NODE as string];

test.each([NODES, NODES.toReversed()])(
  'a checkpoint written under one Node replays under the other (%#)',
  async (writer, reader) => {
    const env = { FANRAY_DIR: freshDir() };
    const run = async (node: string): Promise<MapStats & { items: number }> =>
      JSON.parse(await output(node, script('sample-values'), { env }));
    const { items, replayed } = await run(writer);
    expect(replayed).toBe(0);
    expect(await run(reader)).toMatchObject({ replayed: items, invocations: 0 });
  },
);
