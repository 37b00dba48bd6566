import { expect, test } from 'vitest';
import {
  driverFolderUrl,
  fromUrlPath,
  isExecutable,
  npmCommand,
  pythonLayout,
  userCommand,
  workerSpawnOptions,
} from '../../src/common/platform.js';

test('workers are detached, except on Windows, where they would then outlive their driver', () => {
  const platforms = ['linux', 'darwin', 'win32'] as const;
  expect(platforms.map((platform) => workerSpawnOptions(platform).detached)).toEqual([true, true, false]);
});

test('a program that is shipped from Windows can run, though it has no executable bit', () => {
  const files = ['\x7fELF\x02', '#!/bin/sh', 'plain text', ''].map((text) => Buffer.from(text, 'latin1'));
  expect(files.map((content) => isExecutable(0o666, content, 'win32'))).toEqual([true, true, false, false]);
  expect([0o644, 0o755].map((mode) => isExecutable(mode, Buffer.from('#!'), 'darwin'))).toEqual([false, true]);
});

test.each([
  ['C:\\Users\\Ada L\\crawl', 'file:///C:/Users/Ada%20L/lib/a.js'],
  ['\\\\server\\share\\work\\crawl', 'file://server/share/work/lib/a.js'],
  ['/Users/ada/#1/crawl', 'file:///Users/ada/%231/lib/a.js'],
  ['/', 'file:///lib/a.js'],
])("a worker's stack trace names the driver's own file, from %s", (root, url) => {
  expect(new URL('../lib/a.js', driverFolderUrl(root)).href).toBe(url);
});

test('npm and the paths of URLs are as each platform has them', () => {
  expect([npmCommand(['ci'], 'win32'), npmCommand(['ci'], 'darwin')]).toEqual([
    ['cmd.exe', ['/d', '/c', 'npm', 'ci']],
    ['npm', ['ci']],
  ]);
  expect([fromUrlPath('/C:/a.js', 'win32'), fromUrlPath('/a.js', 'linux')]).toEqual(['C:/a.js', '/a.js']);
});

test("a user's command and Python are started as each platform needs", () => {
  expect([
    userCommand('tsx', ['a'], 'win32'),
    userCommand('node', ['a'], 'win32'),
    userCommand('tsx', ['a'], 'darwin'),
  ]).toEqual([
    ['cmd.exe', ['/d', '/c', 'tsx', 'a']],
    ['node', ['a']],
    ['tsx', ['a']],
  ]);
  expect([pythonLayout('win32').programs, pythonLayout('darwin').python]).toEqual(['Scripts', 'python3']);
});
