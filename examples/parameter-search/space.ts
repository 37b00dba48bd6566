import { choice, integer, logUniform } from 'fanray/tune';

export const space = {
  rate: logUniform(1e-4, 1),
  width: integer(2, 16),
  layers: integer(1, 3),
  batchSize: choice([8, 32, 128]),
  epochs: 64,
};
