// Three Games of Life, each an actor that keeps its own board, drawn side by side: main.ts [generations]
import { setTimeout as sleep } from 'node:timers/promises';
import { actor, get } from 'fanray';

const SIZE = 12;

/** Its edges wrap around. */
class Board {
  readonly cells: boolean[][];

  constructor(isAlive: (x: number, y: number) => boolean) {
    this.cells = Array.from({ length: SIZE }, (_, y) => Array.from({ length: SIZE }, (_, x) => isAlive(x, y)));
  }

  at(x: number, y: number): number {
    return Number(this.cells[(y + SIZE) % SIZE]?.[(x + SIZE) % SIZE]);
  }

  next(): Board {
    return new Board((x, y) => {
      const block = [-1, 0, 1].reduce(
        (sum, d) => sum + this.at(x - 1, y + d) + this.at(x, y + d) + this.at(x + 1, y + d),
        0,
      );
      return block === 3 || (this.at(x, y) === 1 && block === 4);
    });
  }

  drawRow(y: number): string {
    return (this.cells[y] ?? []).map((isAlive) => (isAlive ? '██' : '· ')).join('');
  }
}

class Game {
  board: Board;

  constructor(board: Board) {
    this.board = board;
  }

  step(): void {
    this.board = this.board.next();
  }

  getBoard(): Board {
    return this.board;
  }
}

const PATTERNS = { glider: ['.#.', '..#', '###'], toad: ['.###', '###.'], pentomino: ['.##', '##.', '.#.'] };
const games = Object.values(PATTERNS).map((pattern) =>
  actor(Game).remote(new Board((x, y) => pattern[y - 4]?.[x - 4] === '#')),
);
const generations = Number(process.argv[2] ?? 96);

for (let generation = 1; generation <= generations; generation++) {
  // One caller's calls run in order, so the steps need no waiting for.
  for (const game of games) game.step.remote();
  if (!process.stdout.isTTY && generation < generations) continue;
  const boards = await get(games.map((game) => game.getBoard.remote()));
  console.clear();
  console.log(`Generation ${generation}`);
  console.log(
    Object.keys(PATTERNS)
      .map((name) => name.padEnd(2 * SIZE))
      .join('  '),
  );
  for (let y = 0; y < SIZE; y++) console.log(boards.map((board) => board.drawRow(y)).join('  '));
  await sleep(80);
}
