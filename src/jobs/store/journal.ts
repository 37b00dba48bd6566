// A job's journal lists what its coordinators have sent and what has come of it. Its entries are part of the stored format.

import { IntervalSet, type Intervals } from '../../common/intervals.js';
import type { History } from '../../driver/batch.js';
import type { ChannelPosition } from '../../driver/journal.js';
import { type AttemptAddress, attemptId } from '../../protocol/addresses.js';
import type { Totals } from './lease.js';

// Items are given by their indices, and times by the job's own clock.

export interface SentEntry {
  is: 'sent';
  attempt: AttemptAddress;
  items: Intervals;
  /** The items that are this attempt's to finish, if that is not all of them. */
  open?: Intervals;
  history: History;
  atMs: number;
  heartbeatMs: number;
  channel?: ChannelPosition;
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
  | { is: 'read'; attempt: AttemptAddress; channel: ChannelPosition }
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
  const channels = new Map<string, ChannelPosition>();
  const entries: OpenWork['entries'] = [];
  for (const entry of [...before.entries, ...more].reverse()) {
    const id = entry.is === 'queued' ? '' : attemptId(entry.attempt);
    if (entry.is === 'ended') ended.add(id);
    else if (entry.is === 'read') {
      const later = channels.get(id) ?? entry.channel;
      channels.set(id, { ...later, hasRequests: later.hasRequests || entry.channel.hasRequests });
    } else {
      const open = named.missing((entry.is === 'sent' && entry.open) || entry.items);
      named.add(open);
      if (entry.is === 'sent' && !ended.has(id))
        entries.push({ ...entry, open, channel: channels.get(id) ?? entry.channel });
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
