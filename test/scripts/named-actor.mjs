// Creates a named actor, and awaits calls of a method in turn.
import { actor, remote } from 'fanray';
import { mark, untilMarked } from '../support/marks.mjs';

const { dir, method, calls = 1, ...options } = JSON.parse(process.argv[2]);

const job = remote(async (where) => {
  await untilMarked(where, 'open');
  mark(where, 'finished');
});

class Chores {
  n = 0;

  submit(where) {
    job.remote(where);
  }

  spin(where) {
    this.n++;
    mark(where, process.pid);
    for (;;);
  }

  gate(where) {
    mark(where, 'gate');
    return untilMarked(where, 'open');
  }

  count() {
    return ++this.n;
  }

  read() {
    return this.n;
  }
}

const chores = actor(Chores, options).remote();
for (let call = 0; call < calls; call++) await chores[method].remote(dir);
