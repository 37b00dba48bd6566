// The timeline's page in a real browser.

import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import type { Page } from 'playwright-core';
import { expect, test } from 'vitest';
import { timelineOf } from '../../src/cli/timeline/lanes.js';
import { pageOf } from '../../src/cli/timeline/page.js';
import { listPrices } from '../../src/options/stats.js';
import { costOf } from '../../src/report/prices.js';
import type { Span } from '../../src/report/spans.js';
import { useBrowser } from '../support/browser.js';
import { freshDir } from '../support/folders.js';
import { output, scriptResult } from '../support/programs.js';
import { upTo } from '../support/results.js';

const openPage = useBrowser();
const open = (path: string): ReturnType<typeof openPage> => openPage(path, '.lanes canvas[height]');

function paintedIn(page: Page, look: string): Promise<number> {
  return page.evaluate((name) => {
    const canvas = document.querySelector('.lanes canvas') as HTMLCanvasElement;
    const context = canvas.getContext('2d') as CanvasRenderingContext2D;
    const { data } = context.getImageData(0, 0, canvas.width, canvas.height);
    const hex = getComputedStyle(document.body).getPropertyValue(`--${name}`).slice(1);
    const wanted = Number.parseInt(`ff${hex.slice(4)}${hex.slice(2, 4)}${hex.slice(0, 2)}`, 16);
    return new Uint32Array(data.buffer).filter((pixel) => pixel === wanted).length;
  }, look);
}

test('a name or an error that holds <script> stays text', async () => {
  const name = '</script><script>document.title=1</script><img src=x onerror=alert(1)><!--';
  const path = join(freshDir(), 'page.html');
  await output(process.execPath, ['dist/cli.cjs', 'timeline', await scriptResult('eventful', { name }), '--out', path]);
  const { page, troubles } = await open(path);
  expect((await page.locator('.failures tr').nth(1).locator('td').allTextContents()).slice(1)).toEqual([
    `${name}()`,
    '1',
    name,
  ]);
  expect(await paintedIn(page, 'cold')).toBeGreaterThan(0);
  expect([await page.title(), await page.locator('script, img').count(), troubles]).toEqual([
    'eventful.mjs · fanray timeline',
    2,
    [],
  ]);
});

test('one failure shows among 20,000 batches, and its button leads to it', async () => {
  const spans = upTo(20_000).map((nth): Span => {
    const start = 50 + Math.floor(nth / 100) * 300;
    const batch = { name: 'work()', kind: 'map', worker: `w${nth % 100}`, items: 1, first: nth } as const;
    return { ...batch, sent: start - 50, start, ms: 240, ...(nth === 12_345 && { failed: 1, error: 'the one' }) };
  });
  const counts = { startedAt: 0, endedAt: 60_000, batches: 20_000, failed: 1, pages: 1, dropped: 0 };
  const head = {
    id: 'made-up',
    script: 'wide.mjs',
    stack: 'fanray-dev',
    ...counts,
    cost: costOf([], listPrices('x64')),
  };
  const path = join(freshDir(), 'page.html');
  writeFileSync(path, pageOf(timelineOf({ head, spans, missing: 0 })));
  const { page, troubles } = await open(path);
  expect(await page.locator('.tiles b').allTextContents()).toEqual([
    '1 min 0 s',
    '20,000',
    '100',
    '100',
    '0',
    '0',
    '1',
    '$0',
  ]);
  const small = await paintedIn(page, 'failed');
  expect(small).toBeGreaterThan(0);
  await page.locator('.failures button').click();
  await expect.poll(() => paintedIn(page, 'failed'), { timeout: 30_000 }).toBeGreaterThan(10 * small);
  const { width = 0 } = (await page.locator('.lanes canvas').boundingBox()) ?? {};
  await page.locator('.lanes canvas').hover({ position: { x: width / 2 + 20, y: 45 * 4 + 1 } });
  expect([await page.locator('.tip').textContent(), troubles]).toEqual([
    expect.stringMatching(/number 12345, on worker 46.*1 failed: the one/),
    [],
  ]);
});
