import type { Flags } from './config/common-settings.js';
import { explainLoadFailure } from './host/loading.js';
import { Signals } from './host/signals.js';

/** Runs the daemon until it is told to stop, and tells whether all went well. A bad config is thrown. */
export async function serve(flags: Flags): Promise<boolean> {
  // The rest takes a second or two to load, and a signal may come in that time.
  const signals = new Signals();
  const { live } = await import('./lifetime.js').catch(explainLoadFailure);
  return live(flags, signals);
}
