import type { Flags } from './config/common-settings.js';
import { explainLoadFailure } from './host/loading.js';
import { Signals } from './host/signals.js';
import { handover } from './restart/handover.js';

/** Runs the daemon until it is told to stop, and tells whether all went well. A bad config is thrown. */
export async function serve(flags: Flags): Promise<boolean> {
  // The rest takes a second or two to load, and a signal may come in that time.
  const signals = new Signals(handover !== undefined);
  const { live } = await import('./lifetime.js').catch(explainLoadFailure);
  return live(flags, signals);
}

/** Answers a running daemon that is about to restart into this version. What would keep it from starting is thrown. */
export async function answerPreflight(flags: Flags): Promise<string> {
  const { preflight } = await import('./preflight.js');
  return preflight(flags);
}
