/** The name of the global symbol under which a runner offers a bundle what it cannot hold itself. */
export const WORKER_GLOBAL = 'fanray.worker';

export interface WorkerGlobal {
  /** What `import 'fanray'` gives. */
  library: object;
  /** The folder that stands for the program's root. */
  root: string;
}
