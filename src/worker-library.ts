// What `import 'fanray'` gives inside a worker. It has every name that the package exports, so that any module can
// load.
import { FanrayError } from './common/errors.js';

export * from './api/common-exports.js';

function driverOnly(name: string): () => never {
  return () => {
    throw new FanrayError(
      `${name}() was called inside a worker, where it is not available. Call it from the script, and not from a ` +
        'shipped function or from the top level of a module that one imports.',
    );
  };
}

export const init = driverOnly('init');
export const capacity = driverOnly('capacity');
export const runStats = driverOnly('runStats');
export const shutdown = driverOnly('shutdown');
export const listCheckpoints = driverOnly('listCheckpoints');
export const deleteCheckpoint = driverOnly('deleteCheckpoint');
export const readCheckpoint = driverOnly('readCheckpoint');
export const submit = driverOnly('submit');
export const estimate = driverOnly('estimate');
export const getJob = driverOnly('getJob');
export const listJobs = driverOnly('listJobs');
