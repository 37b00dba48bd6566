// Writes and reads the rows that hold run events.

import { gunzipSync, gzipSync } from 'node:zlib';
import { type Records, readRange, readRow } from '../backends/ports.js';
import { DamagedData } from '../protocol/blob.js';
import { isCount, type Row, readBody, type Write, writeBody } from '../protocol/rows.js';
import type { RunHead, Span } from './spans.js';

const RUNS_PARTITION = 'runs';

export const RUN_LIFE_DAYS = 7;

/** Even with the longest names and errors, a page of so many fits a row. */
export const PAGE_SPANS = 128;

function write(partition: string, sort: string, body: object, date: number): Write {
  const expiresAt = Math.ceil(date / 1000) + RUN_LIFE_DAYS * 24 * 60 * 60;
  return { row: { partition, sort, state: 'events', owner: '-', body: writeBody(body), expiresAt } };
}

export function headWrite(head: RunHead, date: number): Write {
  return write(RUNS_PARTITION, head.id, head, date);
}

/**
 * Each time and item number is stored as its distance from the one before, which halves a page. Format 1 stored them
 * whole.
 */
export function pageWrite(id: string, page: number, spans: readonly Span[], date: number): Write {
  const firsts = new Map<string, number>();
  const relative = spans.map((span, at) => {
    const first = span.first === undefined ? undefined : span.first - (firsts.get(span.name) ?? 0);
    if (span.first !== undefined) firsts.set(span.name, span.first);
    return { ...span, first, sent: span.sent - (spans[at - 1]?.sent ?? 0), start: span.start - span.sent };
  });
  const packed = gzipSync(JSON.stringify(relative)).toString('base64');
  return write(`events#${id}`, String(page).padStart(8, '0'), { spans: packed, isRelative: true }, date);
}

/** Reads the stored runs, the latest first. */
export async function readHeads(records: Records, date: number): Promise<RunHead[]> {
  const rows = await readRange(records, { partition: RUNS_PARTITION });
  // DynamoDB may keep an expired row for days.
  const kept = rows.filter(({ expiresAt = 0 }) => expiresAt > date / 1000);
  return kept.flatMap((row) => unlessDamaged<RunHead>(row, ({ pages }) => isCount(pages)) ?? []).reverse();
}

export async function readRunHead(records: Records, id: string): Promise<RunHead | undefined> {
  const row = await readRow(records, { partition: RUNS_PARTITION, sort: id });
  return row && unlessDamaged<RunHead>(row, ({ pages }) => isCount(pages));
}

/** `missing` counts the pages that are damaged, have expired or were never written. */
export async function readSpans(records: Records, head: RunHead): Promise<{ spans: Span[]; missing: number }> {
  const rows = await readRange(records, { partition: `events#${head.id}` });
  const pages = rows.flatMap((row): Span[][] => {
    const body = unlessDamaged<{ spans: string; isRelative?: boolean }>(row, ({ spans }) => typeof spans === 'string');
    try {
      const spans = JSON.parse(gunzipSync(Buffer.from(body?.spans ?? '', 'base64')).toString());
      return [body?.isRelative ? fromRelative(spans) : spans];
    } catch {
      return [];
    }
  });
  return { spans: pages.flat(), missing: Math.max(0, head.pages - pages.length) };
}

function fromRelative(relative: readonly Span[]): Span[] {
  const firsts = new Map<string, number>();
  let sent = 0;
  return relative.map((span) => {
    sent += span.sent;
    if (span.first !== undefined) firsts.set(span.name, span.first + (firsts.get(span.name) ?? 0));
    return {
      ...span,
      ...(span.first !== undefined && { first: firsts.get(span.name) }),
      sent,
      start: sent + span.start,
    };
  });
}

function unlessDamaged<Body>(row: Row, isValid: (body: Partial<Body>) => boolean): Body | undefined {
  try {
    return readBody(row, `The record ${row.partition}/${row.sort}`, isValid);
  } catch (error) {
    if (error instanceof DamagedData) return undefined;
    throw error;
  }
}
