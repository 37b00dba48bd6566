import { execFileSync } from 'node:child_process';
import { pathToFileURL } from 'node:url';
import { type Browser, chromium, type Page } from 'playwright-core';
import { afterAll, beforeAll } from 'vitest';

/** `troubles` gathers errors, and requests for anything but the page. */
type Opened = { page: Page; troubles: string[] };

/** Runs Chromium for the tests of one file, and gives a function that opens a page and waits for a selector. */
export function useBrowser(): (path: string, selector: string) => Promise<Opened> {
  let browser: Browser;
  beforeAll(async () => {
    const executablePath = process.env.CHROMIUM ?? execFileSync('which', ['chromium'], { encoding: 'utf8' }).trim();
    browser = await chromium.launch({ executablePath, args: ['--disable-quic'] });
  });
  afterAll(() => browser.close());
  return async (path, selector) => {
    const [page, url, troubles] = [await browser.newPage(), pathToFileURL(path).href, [] as string[]];
    page.on('pageerror', ({ message }) => troubles.push(message));
    page.on('console', (message) => message.type() === 'error' && troubles.push(message.text()));
    page.on('request', (request) => request.url() === url || troubles.push(request.url()));
    await page.goto(url);
    await page.waitForSelector(selector);
    return { page, troubles };
  };
}
