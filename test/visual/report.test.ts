// A study's report in a real browser.

import { join } from 'node:path';
import { grid, logUniform, tune } from 'fanray/tune';
import { expect, test } from 'vitest';
import { useBrowser } from '../support/browser.js';
import { freshDir } from '../support/folders.js';

const open = useBrowser();

test("the report plots each score by trial and by parameter, and users' text stays text", async () => {
  const evil = '</title></svg><script>document.title=1</script><img src=x onerror=alert(1)>"';
  function objective(config: Record<string, number | string>): number {
    if (config[evil] === 'throws') throw new Error(evil);
    return config[evil] === 'diverges' ? Number.POSITIVE_INFINITY : (config.rate as number);
  }
  const space = { rate: logUniform(1e-6, 1), [evil]: grid([evil, 'throws', 'diverges']) };
  const study = await tune(objective, space, { trials: 8, seed: 1, onTrial: () => {} });
  const path = join(freshDir(), 'new folder', 'study.html');
  await study.report(path);
  const { page, troubles } = await open(path, 'svg');

  expect(await page.locator('figcaption').allTextContents()).toEqual([
    'Score by trial',
    'Score by rate',
    `Score by ${evil}`,
  ]);
  expect(await page.locator('h1').textContent()).toMatch(/^Best score: [\d.e-]+$/);
  expect(await page.locator('script, img').count()).toBe(0);
  expect(await page.locator('table').last().locator('td:last-child').allTextContents()).toEqual(
    new Array(8).fill(expect.stringContaining(evil)),
  );
  const boxesIn = (nth: number): Promise<{ x: number; y: number; isBest: boolean; isInside: boolean }[]> =>
    page
      .locator('svg')
      .nth(nth)
      .evaluate((svg) => {
        const frame = svg.getBoundingClientRect();
        return Array.from(svg.querySelectorAll('circle'), (dot) => {
          const { x, y, right, bottom, width } = dot.getBoundingClientRect();
          const isInside = width > 4 && x >= frame.x && y >= frame.y && right <= frame.right && bottom <= frame.bottom;
          return { x: x + width / 2, y: y + width / 2, isBest: dot.classList.contains('best'), isInside };
        });
      });
  for (const nth of [0, 1, 2]) {
    const dots = await boxesIn(nth);
    expect(dots.filter(({ isInside }) => isInside)).toHaveLength(16);
    expect(dots.find(({ isBest }) => isBest)?.y).toBe(Math.max(...dots.map(({ y }) => y)));
  }
  // The score is the rate, and both axes are logarithmic. So below the top, where infinity is, the dots are on one line.
  const dots = await boxesIn(1);
  const [first, ...rest] = dots
    .filter(({ y }) => y > 1 + Math.min(...dots.map((dot) => dot.y)))
    .sort((a, b) => a.x - b.x);
  const slopes = rest.map(({ x, y }) => (y - (first?.y as number)) / (x - (first?.x as number)));
  expect(slopes).toEqual(new Array(6).fill(expect.closeTo(slopes.at(-1) as number, 1)));
  await page.setViewportSize({ width: 375, height: 700 });
  expect(await page.evaluate(() => document.documentElement.scrollWidth)).toBeLessThanOrEqual(375);
  expect([await page.title(), troubles]).toEqual(['fanray study', []]);
});
