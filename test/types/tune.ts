import { fromModule, type GeneratorResult, map, type ObjectRef, put } from 'fanray';
import { choice, type Domain, grid, integer, logUniform, tune } from 'fanray/tune';
import { expectTypeOf } from 'vitest';

const space = {
  rate: logUniform(1e-5, 1),
  act: choice(['relu', 'tanh']),
  model: { layers: integer(1, 4), wide: grid([true, false]) },
  epochs: 30,
  since: new Date(),
  data: put([1]),
};
const { best, trials } = await tune(({ rate, act, model }) => rate * act.length * model.layers, space);
expectTypeOf(best.config).toEqualTypeOf<{
  rate: number;
  act: 'relu' | 'tanh';
  model: { layers: number; wide: boolean };
  epochs: number;
  since: Date;
  data: ObjectRef<number[]>;
}>();
expectTypeOf(trials[0]?.state).toEqualTypeOf<'done' | 'stopped' | 'failed' | undefined>();

async function* train({ rate }: { rate: number }): AsyncGenerator<number, void> {
  yield rate;
}
await tune(train, space, {
  earlyStopping: true,
  onTrial: ({ config }) => config.epochs,
  limits: [{ key: ({ act }) => act, concurrency: 1 }],
});
// @ts-expect-error The space lacks a parameter.
await tune(train, { speed: integer(1, 2) });
// @ts-expect-error A score is a number.
await tune(() => ({ loss: 1 }), space);

const watched = await map(train, [{ rate: 1 }], { onYield: (values, { rate }) => values.at(-1) < rate });
expectTypeOf(watched).toEqualTypeOf<GeneratorResult<number, void>[]>();

interface Optimizer {
  rate: Domain<number>;
}
declare const optimizer: Optimizer;
declare function fit(config: { optimizer: { rate: number }; hidden: number[]; weights: Float64Array }): number;
await tune(fit, { optimizer, hidden: choice([[64], [64, 64]]), weights: new Float64Array(1) });
await tune(fromModule('./fit.mjs'), space);
