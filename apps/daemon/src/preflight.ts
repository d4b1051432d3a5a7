import type { Flags } from './config/common-settings.js';
import { ConfigError } from './config/config-error.js';
import { structureOf } from './config/config.js';
import { checkKey } from './config/encryption.js';
import { loadConfig } from './config/load-config.js';
import { unreadableFiles } from './config/warnings.js';
import { checkHostSwap } from './host/host-swap.js';
import { withoutFetch } from './host/loading.js';
import { tryLayout } from './config/layout-probe.js';
import { VERSION } from './text/version.js';
import { ANSWER_PREFIX, type Successor } from './restart/successor.js';

/** Checks what can be checked of a start while another daemon still runs, and gives the answer for that one. */
export async function preflight(flags: Flags): Promise<string> {
  const { config, drivers } = await loadConfig(flags);
  const { stateDir, lockMemory, sharedMemory, encryption } = config;
  const unreadable = unreadableFiles(config);
  if (unreadable.length > 0) throw new ConfigError(unreadable);
  await checkKey(config);
  if (lockMemory) checkHostSwap();
  // An installation that is only half there fails here.
  await withoutFetch(() => import('./daemon.js'));
  const successor: Successor = {
    version: VERSION,
    stateDir,
    lockMemory,
    sharedMemory,
    layout: await tryLayout(sharedMemory),
    keyedLayout: encryption && (await tryLayout(sharedMemory, encryption)),
    drivers: drivers.list().flatMap(({ type, recover }) => (recover ? type : [])),
    devices: config.devices.map((device) => JSON.stringify(structureOf(device))),
  };
  return `\n${ANSWER_PREFIX}${JSON.stringify(successor)}\n`;
}
