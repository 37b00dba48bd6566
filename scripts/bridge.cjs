// The package's entry point. It loads the library in a way that bundlers do not follow, because the library starts
// workers from its own files and has native dependencies, and so must run from where it is installed.
const isInstalled = module.filename?.endsWith('bridge.cjs');

// Jest's jsdom environment lacks Node's globals, and resolves packages to their builds for browsers.
const lacksNode = typeof setImmediate !== 'function' && typeof document === 'object';

// Vitest's replaces Uint8Array with one that Node's buffers are no instances of, which breaks every package that has bytes.
if (typeof document === 'object' && !lacksNode && !(Buffer.alloc(0) instanceof Uint8Array))
  globalThis.Uint8Array = Object.getPrototypeOf(Buffer);

function loadAsNodeWould() {
  const realProcess = process.getBuiltinModule('node:vm').runInThisContext('process');
  const { createRequire } = realProcess.getBuiltinModule('node:module');
  // That sandbox has a copy of the environment, which is the one that its tests change.
  if (lacksNode) realProcess.env = process.env;
  const places = [module.filename, process.argv[1], `${process.cwd()}/`];
  for (const place of places.filter((path) => typeof path === 'string')) {
    let path;
    try {
      path = createRequire(place).resolve('fanray');
    } catch {
      continue;
    }
    return createRequire(path)(path);
  }
  throw new Error(
    'fanray is inside a bundle, and is not installed beside it. It starts workers from its own files, so it cannot ' +
      'be bundled. Mark it as external, and run `npm install fanray` where the bundle runs.',
  );
}

function loadInstalled() {
  const load = (name) => Reflect.apply(module.require, module, [name]);
  // A test runner that has its own kind of module loads the library into its own sandbox.
  if (!(module instanceof load('node:module'))) return load('./index.cjs');
  return load('./code-cache.cjs').requireCached(load('node:path').join(module.path, 'index.cjs'));
}

module.exports = isInstalled && !lacksNode ? loadInstalled() : loadAsNodeWould();
