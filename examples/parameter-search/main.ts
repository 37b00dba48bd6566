// Searches for the settings with which a small neural network best tells two spirals apart.
// Stop it at any time and start it again: it goes on from its checkpoint. Give it more trials, and it adds those.
import { tune } from 'fanray/tune';
import { train } from '../models/spirals.js';
import { space } from './space.js';

const study = await tune(train, space, {
  trials: Number(process.argv[2] ?? 60),
  earlyStopping: true,
  checkpoint: 'spirals',
});

const epochs = study.trials.reduce((sum, { steps }) => sum + steps, 0);
console.log(`The least loss is ${study.best.score.toFixed(3)}, with ${JSON.stringify(study.best.config)}.`);
console.log(`${study.trials.length} trials took ${epochs} epochs, in place of ${study.trials.length * space.epochs}.`);
await study.report('study.html');
console.log('Open study.html to see them all.');
