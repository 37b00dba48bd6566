import { gzipSync } from 'node:zlib';

/** With letters of two to four bytes, one whose UTF-16 has the bytes of a line break, empty lines and a long one. */
export const LINES = ['Zoë and the ☃', '', 'a 😀 and a \u0a0d\u0d0a', 'long '.repeat(60).trim(), '', 'the end'];

const utf16 = (text: string): Buffer => Buffer.from(text, 'utf16le');

/** The same lines, saved in each way that people do, with the `encoding` that the way needs. */
export function savedWays(lines: readonly string[]): [name: string, bytes: Buffer, encoding?: string][] {
  const crlf = lines.join('\r\n');
  return [
    ['LF', Buffer.from(`${lines.join('\n')}\n`)],
    ['CRLF with no final newline', Buffer.from(crlf)],
    ['CR', Buffer.from(`${lines.join('\r')}\r`)],
    ['UTF-8 with a mark', Buffer.from(`\ufeff${crlf}\r\n`)],
    ['UTF-16LE with a mark', utf16(`\ufeff${crlf}`)],
    ['UTF-16BE with a mark', utf16(`\ufeff${crlf}\r\n`).swap16()],
    ['UTF-16LE with no mark', utf16(crlf), 'utf-16le'],
    ['gzip', gzipSync(crlf)],
    [
      'gzip with zero bytes between its members',
      Buffer.concat([gzipSync(crlf.slice(0, 3)), Buffer.alloc(1), gzipSync(crlf.slice(3))]),
    ],
    [
      'gzip of UTF-16 in two members',
      Buffer.concat([gzipSync(utf16(`\ufeff${crlf}`).subarray(0, 31)), gzipSync(utf16(`\ufeff${crlf}`).subarray(31))]),
    ],
  ];
}
