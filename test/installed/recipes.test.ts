// The recipes that call a service, as they stand in the manual, against servers on loopback.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, onTestFinished, test } from 'vitest';
import { PROJECT } from '../../scripts/project.js';
import { backendEnvs, installedProject } from '../support/installed.js';
import { judge } from '../support/limit-judge.js';
import { output, start } from '../support/programs.js';
import { upTo } from '../support/results.js';
import { completionOf, startStrictServer } from '../support/strict-server.js';

const page = readFileSync(join(PROJECT, 'docs/recipes.md'), 'utf8');
const recipes = Object.fromEntries(
  Array.from(page.matchAll(/^```js title="(.*?)"\n(.*?)^```/gms), ([, name, text]) => [name, text]),
);

const TOO_MANY = { status: 429, headers: { 'Retry-After': '1' } };

async function startSite() {
  const links = [...upTo(8).map((nth) => `/${nth}`), '/gone', 'http://[', 'mailto:me@example.com'];
  const site = await startStrictServer(({ path }) => {
    if (path === '/gone') return { status: 404 };
    if (site.calls.length === 4) return TOO_MANY;
    return { body: `<title>Page ${path}</title>${links.map((link) => `<a href="${link}">`).join('')}`, delayMs: 20 };
  });
  onTestFinished(site.stop);
  return site;
}

describe.each(backendEnvs())('on %s', (_, env) => {
  test('the crawler gets every page within its limits, and asks once for a missing one', async () => {
    const sites = [await startSite(), await startSite()];
    const cwd = installedProject(recipes);
    const args = ['crawl.mjs', ...sites.map(({ url }) => url)];
    const { status, stderr } = await start(process.execPath, args, { cwd, env }).ended;
    expect([status, stderr.trim().split('\n')]).toEqual([0, sites.map(() => expect.stringMatching(/gone .*404/))]);
    const lines = readFileSync(join(cwd, 'pages.csv'), 'utf8').trim().split(/\r?\n/).slice(1);
    const paths = ['/', ...upTo(8).map((nth) => `/${nth}`)];
    expect(lines.sort()).toEqual(sites.flatMap(({ url }) => paths.map((path) => `${url}${path},Page ${path}`)).sort());
    for (const { calls } of sites) {
      expect(calls.length).toBe(paths.length + 2);
      // The tests share the machine, so a request may be late by more than the manual allows for.
      for (const { peak } of judge(calls, [{ concurrency: 2, perSecond: 5 }], (ms) => ms / 2))
        expect(peak).toBeLessThanOrEqual(1);
    }
  });

  test('labelling pays once for each row, with the sample among them', async () => {
    const { url, calls, stop } = await startStrictServer((_, body) =>
      calls.length === 40 ? TOO_MANY : { body: completionOf(body.includes('fine') ? 'good' : 'bad') },
    );
    onTestFinished(stop);
    const reviews = upTo(100).map((id) => `${id},"${id % 2 === 0 ? 'fine' : 'poor'}, really"`);
    const cwd = installedProject({ ...recipes, 'reviews.csv': `id,text\n${reviews.join('\n')}\n` }, ['openai']);
    const options = { cwd, env: { ...env, OPENAI_API_KEY: 'none', OPENAI_BASE_URL: url } };
    expect(await output(process.execPath, ['label.mjs'], options)).toBe('100 reviews will take up to 1 min.\n');
    expect(calls.length).toBe(20);
    await output(process.execPath, ['label.mjs', '--all'], options);
    const lines = readFileSync(join(cwd, 'labelled.csv'), 'utf8').trim().split(/\r?\n/);
    expect(lines).toEqual(['id,text,label', ...reviews.map((line, id) => `${line},${id % 2 === 0 ? 'good' : 'bad'}`)]);
    expect(calls.length).toBe(101);
  });
});
