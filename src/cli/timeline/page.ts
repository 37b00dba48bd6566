// Renders a timeline as one HTML file.

import { createHash } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { packageFile } from '../../runtime/package-files.js';
import type { Timeline } from './model.js';

/**
 * Users' text enters the page only as JSON, which its script shows as text. The policy allows no other script and no
 * request.
 */
export function pageOf(timeline: Timeline): string {
  const [script, style] = ['js', 'css'].map((type) => readFileSync(packageFile(`dist/timeline/page.${type}`), 'utf8'));
  const hash = (text = ''): string => `'sha256-${createHash('sha256').update(text).digest('base64')}'`;
  return `<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; script-src ${hash(script)}; style-src ${hash(style)}">
<title>fanray timeline</title>
<style>${style}</style>
<body>
<noscript>This page needs JavaScript.</noscript>
<script type="application/json" id="timeline">${JSON.stringify(timeline).replaceAll('<', '\\u003c')}</script>
<script>${script}</script>
</body>
</html>
`;
}
