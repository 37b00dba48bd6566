// What `import 'fanray'` gives inside a worker. It has every name of the public face, so that any module can load.
import { FanrayError } from './protocol/errors.js';

export { range } from './map/range.js';
export {
  BackendError,
  CheckpointError,
  FanrayError,
  SerializationError,
  ShippingError,
  TaskCancelledError,
  TaskError,
  TaskTimeoutError,
  WorkerCrashedError,
} from './protocol/errors.js';
export { fromModule } from './shipping/from-module.js';

function driverOnly(name: string): () => never {
  return () => {
    throw new FanrayError(
      `${name}() was called inside a worker, where it is not available. Call it from the script, and not from the ` +
        'mapped function or from the top level of a module that the function imports.',
    );
  };
}

export const map = driverOnly('map');
export const imap = driverOnly('imap');
export const init = driverOnly('init');
export const shutdown = driverOnly('shutdown');
export const listCheckpoints = driverOnly('listCheckpoints');
export const deleteCheckpoint = driverOnly('deleteCheckpoint');
