// Runs a study, or resumes a stored one with one more value. The stored fixtures were made by this script, so what its
// objective does must never change.
import { grid, tune } from 'fanray/tune';

const { isStoring } = JSON.parse(process.argv[2]);

function* objective({ model: { size } }) {
  if (size === 2) throw Object.assign(new RangeError('two'), { stack: 'RangeError: two' });
  for (let step = 0; step < 5; step++) yield size;
}

const computed = [];
const onTrial = ({ config }) => computed.push(config.model.size);
const space = { model: { size: grid(isStoring ? [1, 2, 3] : [1, 2, 3, 0]), name: 'Zoë' } };
const { trials } = await tune(objective, space, {
  checkpoint: 'Zoë/study',
  concurrency: 1,
  earlyStopping: true,
  events: false,
  onTrial,
});
const show = ({ config, state, score, steps, error }) =>
  `${config.model.size} ${state} ${error?.cause ?? `${score} after ${steps}`}`;
console.log(JSON.stringify({ trials: trials.map(show), computed }));
