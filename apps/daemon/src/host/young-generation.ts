import { setFlagsFromString } from 'node:v8';

/**
 * While Nest loads, V8 would grow its young generation to 32 MiB and keep it. A request leaves almost no garbage, so a
 * small one serves as well. To be called before the daemon's modules are imported.
 */
export function keepYoungGenerationSmall(): void {
  setFlagsFromString('--semi-space-growth-factor=1');
  // So small a collection takes less time than waiting for a helper thread to get a core.
  setFlagsFromString('--no-parallel-scavenge');
}
