// Cuts what runners print into lines, and passes on as many as are allowed, several at a time.

import { StringDecoder } from 'node:string_decoder';
import { type Clock, Timer } from '../common/clock.js';
import { type Line, LineAllowance, MAX_LINE_CHARS, type OutputFd, type Printed } from '../protocol/printed.js';

/** How many lines one batch, or one activation of an actor, may print at once. */
const BURST_LINES = 10_000;

/** Lines gather for this many times the spacing of packets, as each packet costs several requests. */
const GATHER = { spacings: 12, leastMs: 30 };

interface Unfinished extends Line {
  decoder: StringDecoder;
}

export class LogBuffer {
  readonly #timer: Timer;
  readonly #gatherMs: number;
  readonly #send: (printed: Printed) => void;
  readonly #allowance: LineAllowance;
  /** By descriptor and item, as items may overlap. */
  readonly #unfinished = new Map<string, Unfinished>();
  #printed: Printed = { lines: [], dropped: 0 };
  #isClosed = false;

  constructor(clock: Clock, packetSpacingMs: number, send: (printed: Printed) => void) {
    this.#timer = new Timer(clock);
    this.#gatherMs = Math.max(GATHER.leastMs, GATHER.spacings * packetSpacingMs);
    this.#send = send;
    this.#allowance = new LineAllowance(BURST_LINES, clock);
  }

  add(fd: OutputFd, item: number | undefined, bytes: Buffer): void {
    if (this.#isClosed) return;
    const key = `${fd} ${item}`;
    const { text, decoder } = this.#unfinished.get(key) ?? { text: '', decoder: new StringDecoder() };
    const lines = (text + decoder.write(bytes)).split(/\r*\n/);
    // One character more than the limit is kept, which shows later that the line was cut.
    const rest = (lines.pop() as string).slice(0, MAX_LINE_CHARS + 1);
    for (const line of lines) this.#keep({ fd, item, text: line });
    if (bytes.at(-1) === 0x0a) this.#unfinished.delete(key);
    else this.#unfinished.set(key, { fd, item, text: rest, decoder });
    if (this.#unfinished.size > BURST_LINES) this.#finishLines();
    this.#timer.setIfClear(this.#gatherMs, () => this.#sendKept());
  }

  /** Sends everything now, so that what an item has printed does not arrive after its outcome. */
  flush(): void {
    this.#finishLines();
    this.#sendKept();
  }

  close(): void {
    this.flush();
    this.#isClosed = true;
  }

  #finishLines(): void {
    for (const { fd, item, text } of this.#unfinished.values()) if (text !== '') this.#keep({ fd, item, text });
    this.#unfinished.clear();
  }

  #keep(line: Line): void {
    const text = line.text.length > MAX_LINE_CHARS ? `${line.text.slice(0, MAX_LINE_CHARS)}… (cut)` : line.text;
    if (this.#allowance.admits(text)) this.#printed.lines.push({ ...line, text });
    else this.#printed.dropped++;
  }

  #sendKept(): void {
    const printed = this.#printed;
    this.#timer.clear();
    if (printed.lines.length + printed.dropped === 0) return;
    this.#printed = { lines: [], dropped: 0 };
    this.#send(printed);
  }
}
