import { setFlagsFromString } from 'node:v8';

/** Must run before the daemon's modules are imported. It is not in the library, whose process belongs to others. */
export function tuneV8(): void {
  keepYoungGenerationSmall();
  // A page passes through many small methods, more than the default lets the compiler inline.
  setFlagsFromString('--max-inlined-bytecode-size-cumulative=4000');
}

/**
 * While Nest loads, V8 would grow its young generation to 32 MiB and keep it. A request leaves almost no garbage, so a
 * small one serves as well. And once it is larger than the room left in the old generation, V8 runs one full collection
 * after another.
 */
function keepYoungGenerationSmall(): void {
  const stopGrowth = (): void => setFlagsFromString('--semi-space-growth-factor=1');
  stopGrowth();
  // Setting up a thread's heap puts the factor back, for the whole process.
  process.on('worker', (worker) => worker.once('online', stopGrowth));
  // So small a collection takes less time than waiting for a helper thread to get a core.
  setFlagsFromString('--no-parallel-scavenge');
}
