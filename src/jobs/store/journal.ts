// A job's journal lists what its coordinators have sent and what has come of it. Its entries are part of the stored format.

import { IntervalSet, type Intervals } from '../../common/intervals.js';
import type { History } from '../../driver/batch.js';
import type { Watched } from '../../driver/journal.js';
import { type AttemptAddress, attemptId } from '../../protocol/addresses.js';
import type { Totals } from './lease.js';

// Items are given by their indices, and times by the job's own clock.

export interface SentEntry extends Watched {
  is: 'sent';
  attempt: AttemptAddress;
  items: Intervals;
  /** The items that are this attempt's to finish, if that is not all of them. */
  open?: Intervals;
  history: History;
  atMs: number;
  heartbeatMs: number;
}

export interface QueuedEntry {
  is: 'queued';
  items: Intervals;
  history: History;
  dueAtMs: number;
}

/** These items have their final outcomes in this attempt's results. `rows` are given if an earlier run made those. */
export interface DoneEntry {
  is: 'done';
  attempt: AttemptAddress;
  items: Intervals;
  rows?: Intervals;
}

export type JournalEntry =
  | SentEntry
  | QueuedEntry
  | DoneEntry
  | ({ is: 'watched'; attempt: AttemptAddress } & Watched)
  | { is: 'ended'; attempt: AttemptAddress };

/** A row of the series `journal`. Its totals count its own entries too. */
export interface JournalRow {
  entries: JournalEntry[];
  totals: Totals;
}

/** All that a coordinator needs of the journal so far. */
export interface OpenWork {
  /** The items that any entry has named. The others have yet to be sent for the first time. */
  taken: Intervals;
  /** The attempts that may be running, and the items that wait to be sent again. No item is open in two of them. */
  entries: (SentEntry | QueuedEntry)[];
}

export const NO_WORK: OpenWork = { taken: [], entries: [] };

/** Applies further entries. The last entry that names an item says where that item is. */
export function advance(before: OpenWork, more: readonly JournalEntry[]): OpenWork {
  const named = new IntervalSet();
  const ended = new Set<string>();
  const watched = new Map<string, Watched>();
  const entries: OpenWork['entries'] = [];
  for (const entry of [...before.entries, ...more].reverse()) {
    const id = entry.is === 'queued' ? '' : attemptId(entry.attempt);
    if (entry.is === 'ended') ended.add(id);
    else if (entry.is === 'watched') watched.set(id, merged(entry, watched.get(id)));
    else {
      const open = named.missing((entry.is === 'sent' && entry.open) || entry.items);
      named.add(open);
      if (entry.is === 'sent' && !ended.has(id)) entries.push({ ...entry, open, ...merged(entry, watched.get(id)) });
      else if (entry.is !== 'done' && open.length > 0)
        entries.push({
          is: 'queued',
          items: open,
          history: entry.history,
          dueAtMs: 'dueAtMs' in entry ? entry.dueAtMs : 0,
        });
    }
  }
  named.add(before.taken);
  return { taken: named.intervals, entries: entries.reverse() };
}

function merged(earlier: Watched, { channel = earlier.channel, silence = earlier.silence }: Watched = {}): Watched {
  return {
    channel: channel && { ...channel, hasRequests: channel.hasRequests || earlier.channel?.hasRequests === true },
    silence,
  };
}
