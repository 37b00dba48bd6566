// All that a runner needs the parser for. It loads this only when it ships something itself.

export { definitionOnWorker } from './class-definitions.js';
export { secondParameterOf } from './parameters.js';
export { shipNested } from './ship-nested.js';
