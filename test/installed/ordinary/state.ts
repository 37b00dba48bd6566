// State that is more than data: links to constants, and what hides in functions, getters, proxies and iterators.
import type { ScriptCases } from '../../support/ordinary-scripts.js';

const HELPERS = `
  import { setTimeout as sleep } from 'node:timers/promises';
  import { listActors, kill } from 'fanray';
  const run = (step, ...args) => stream.of(1, 2, 3, 4).map(step, ...args).toArray({ epochSize: 2 });
  const untilAsleep = async ({ name }) => {
    while ((await listActors()).some((one) => one.class === name && one.state === 'awake')) await sleep(20);
  };`;

const REOPENED = 'FANRAY_STEP_REOPENED';

export const STATE: ScriptCases = {
  'a field that holds a constant is that very object after an epoch and after a sleep': {
    files: {
      'door.mjs': `
        const SHUT = {}, OPEN = {};
        export class Door { at = SHUT; map() { this.at = this.at === SHUT ? OPEN : this.at === OPEN ? SHUT : null; return this.at === SHUT; } }`,
    },
    main: `${HELPERS}
      import { Door } from './door.mjs';
      const Mode = { IDLE: { name: 'idle' }, BUSY: { name: 'busy' } };
      class Box { #mode = Mode.IDLE; get isIdle() { return this.#mode === Mode.IDLE; } }
      class Machine {
        #mode = Mode.IDLE;
        boxes = [];
        constructor(mode = Mode.IDLE) { this.#mode = mode; }
        map() {
          this.#mode = this.#mode === Mode.IDLE ? Mode.BUSY : Mode.IDLE;
          this.boxes.push(new Box());
          return [this.#mode.name, this.boxes.every((box) => box.isIdle)].join();
        }
      }
      class Light { mode = Mode.BUSY; map(x) { if (x === 2) this.mode = Mode.IDLE; return this.mode === Mode.BUSY || (this.mode === Mode.IDLE && x); } }
      print([await run(Machine, Mode.BUSY), await run(new Light()), await run(Door)]);
      setup(() => {});
      const machine = actor(Machine, { idleTimeoutMs: 0 }).remote();
      await machine.map.remote();
      await machine.map.remote();
      await untilAsleep(Machine);
      print(await machine.map.remote());`,
    prints: [
      [
        ['idle,true', 'busy,true', 'idle,true', 'busy,true'],
        [true, 2, 3, 4],
        [false, true, false, true],
      ],
      'busy,true',
    ],
  },
  'a constant that the function compares with, and that is sent as an item or an argument, is told': {
    files: { 'kinds.mjs': 'export const Kind = { CAT: {} }; export const isCat = (kind) => kind === Kind.CAT;' },
    main: `
      import { isCat, Kind } from './kinds.mjs';
      const [NONE, STOP, OTHER, options] = [{}, {}, {}, {}];
      class Colour { static RED = new Colour(); }
      print(await map((item) => item === Colour.RED || options === undefined, [Colour.RED, options]));
      await map((item) => item.state === NONE, [{ state: NONE }]);
      await map(isCat, [Kind.CAT]);
      await remote((order) => { switch (order) { case OTHER: return 1; } }).remote(OTHER);
      await actor(class { take(order) { return order !== STOP; } }).remote().take.remote(STOP);`,
    prints: [[true, false]],
    warns: Array(4).fill('FANRAY_ITEM_COPIED'),
  },
  "an instance in a module's state keeps the module's own class, so that a write to it is told": {
    files: {
      'ids.mjs': `
        class Counter { n = 0; next() { return this.n++; } }
        export const ids = new Counter(), settings = { base: 1 };`,
    },
    main: `
      import { ids, settings } from './ids.mjs';
      settings.base = 100;
      print(await map(() => settings.base + ids.next(), [0]));`,
    prints: [[100]],
    warns: ['FANRAY_CAPTURED_WRITE'],
  },
  'a constant that an actor has changed through its state keeps the change after a sleep': {
    main: `${HELPERS}
      const DEFAULTS = { n: 0 };
      class Tally { counts = DEFAULTS; add() { return ++this.counts.n; } }
      const tally = actor(Tally, { idleTimeoutMs: 0 }).remote();
      await tally.add.remote();
      await untilAsleep(Tally);
      print(await tally.add.remote());`,
    prints: [2],
  },
  'state in a closure, a generator, a bound function or a replaced function of a step is told': {
    main: `${HELPERS}
      const counter = () => { let n = 0; return () => ++n; };
      function* ids() { for (let id = 0; ; ) yield id++; }
      await run(class Closure { tools = { next: counter() }; map() { return this.tools.next(); } });
      await run(class Generator { #ids = ids(); map() { return this.#ids.next().value; } });
      await run(class Bound { all = []; add = this.all.push.bind(this.all); map(x) { return this.add(x); } });
      await run(class Replaced { open() { this.sign = (x) => x; } map(x) { if (x === 2) this.sign = (y) => -y; return this.sign(x); } });`,
    warns: Array(4).fill(REOPENED),
    says: /`tools.next` of Closure.*`#ids` of Generator.*`add` of Bound.*`sign` of Replaced/s,
  },
  'functions and getters in a step that hold no state draw no warning': {
    main: `${HELPERS}
      const times = (k) => (x) => x * k;
      class Step {
        seen = [];
        double = times(2);
        size = () => this.seen.length;
        settings = { base: 10, get offset() { return this.base * 10; } };
        constructor() { this.note = this.note.bind(this); }
        note(x) { this.seen.push(x); }
        map(x) { this.note(x); return this.double(x) + this.size() + this.settings.offset; }
      }
      class Arrow { seen = []; size = () => this.seen.length; map(x) { this.seen.push(x); return this.size(); } }
      print([await run(Step), await run(new Arrow())]);`,
    prints: [
      [
        [103, 106, 109, 112],
        [1, 2, 3, 4],
      ],
    ],
  },
  'a sink that writes its header once, and empties its buffer, draws no warning': {
    main: `
      import { appendFileSync, readFileSync } from 'node:fs';
      const path = 'out';
      class Writer {
        rows = [];
        open({ isFirst }) { if (isFirst) appendFileSync(path, 'n;'); }
        sink(x) { this.rows.push(x); }
        close() { appendFileSync(path, this.rows.splice(0).map((x) => x + ';').join('')); }
      }
      await stream.of(1, 2, 3).sink(Writer).run({ epochSize: 2 });
      print(readFileSync(path, 'utf8'));`,
    prints: ['n;1;2;3;'],
    only: 'local',
  },
  'a getter or a proxy in saved state is told, for a step, an actor and a named actor': {
    main: `${HELPERS}
      await run(class Counts { of = new Proxy({}, { get: (all, key) => all[key] ?? (key === 'n' ? 0 : undefined) }); map() { return ++this.of.n; } });
      class Cart { #sums = { n: 0, get total() { return this.n * 2; } }; add() { this.#sums.n++; } }
      await actor(Cart).remote().add.remote();
      const named = actor(class Shop extends Cart {}, { name: process.env.CHECKPOINT }).remote();
      await named.add.remote();
      await kill(named);`,
    warns: Array(3).fill('FANRAY_STATE_COPIED'),
    says: /Counts holds a Proxy.*Cart holds an object with the getter or setter `total`.*Shop holds/s,
  },
  'a header that open() adds, and a buffer that close() never empties, are told': {
    main: `
      import { appendFileSync } from 'node:fs';
      stream.of(1).map(class Header { open() { appendFileSync('out', 'n'); } map() {} });
      stream.of(1).map(class Buffered { rows = []; map(x) { this.rows.push(x); } close() { appendFileSync('out', this.rows.join()); } });`,
    warns: [REOPENED, REOPENED],
    only: 'local',
  },
  'a source that is resumed past the rest of a page is told, and one that advances after each page is exact': {
    main: `
      import { existsSync, writeFileSync } from 'node:fs';
      import { setTimeout as sleep } from 'node:timers/promises';
      class Pages {
        page = 0;
        constructor(early) { this.early = early; }
        async fetch(collect) {
          while (this.page < 2) {
            const page = this.early ? this.page++ : this.page;
            for (let row = 0; row < 3; row++) {
              if (page === 1 && row === 1 && !existsSync('died' + this.early)) {
                writeFileSync('died' + this.early, '');
                while (!existsSync('read' + this.early)) await sleep(10);
                process.exit(1);
              }
              await collect(page * 3 + row);
            }
            if (!this.early) this.page++;
          }
        }
        saveState() { return this.page; }
        loadState(page) { this.page = page; }
      }
      for (const early of [false, true]) {
        const all = [];
        for await (const n of stream.source(Pages, early)) if (all.push(n) === 4) writeFileSync('read' + early, '');
        print(all);
      }`,
    prints: [
      [0, 1, 2, 3, 4, 5],
      [0, 1, 2, 3],
    ],
    warns: [REOPENED],
    only: 'local',
  },
  'a ref in the place of options, a third parameter, and a pool option given to one call are told': {
    main: `
      await get(put(1), put(2));
      await map((x, i, all) => all?.[i], [1]);
      const pool = new Pool();
      print(await told(() => pool.map(Math.abs, [1], { retries: 2 })));
      pool.map(Math.abs, [-1]).then(print);
      await pool.join();
      print('joined');`,
    prints: ['pool.map: there is no option "retries" for one call. Give it to `new Pool()`.', [1], 'joined'],
    warns: ['FANRAY_IGNORED_ARGUMENT', 'FANRAY_MISSING_ARGUMENT'],
  },
};
