// Runs a study under a checkpoint, over values that have no fields to tell them apart. Any warning is an error.
import { init } from 'fanray';
import { choice, tune } from 'fanray/tune';

class Double {
  apply(x) {
    return 2 * x;
  }
}

class Triple {
  apply(x) {
    return 3 * x;
  }
}

await init({ strict: true });
let computed = 0;
const space = {
  scale: choice([new Double(), new Triple()]),
  url: choice([new URL('file:///a'), new URL('file:///bbb')]),
};
const options = { ...JSON.parse(process.argv[2]), trials: 4, concurrency: 1, onTrial: () => computed++ };
const { trials } = await tune(({ scale, url }) => scale.apply(url.href.length), space, options);
console.log(
  JSON.stringify({
    computed,
    tried: trials.map(({ config, score }) => `${config.scale.apply(1)} ${config.url} ${score}`),
  }),
);
