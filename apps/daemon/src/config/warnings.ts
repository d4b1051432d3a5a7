// What is allowed in a config, but is unlikely to be meant. None of it keeps the daemon from starting.
import { accessSync, constants } from 'node:fs';
import { endsWithin, messageOf, systemClock } from '#system';
import { Zswap } from '#zswap';
import { isLocal, parseAddress, type Address } from '../values/addresses.js';
import { poolSettings } from './cache-settings.js';
import { warningText, type ConfigWarning } from './config-warning.js';
import type { Config } from './config.js';
import { forgottenKey, keyWarnings, plainImages } from './encryption.js';
import { tryLayout } from './layout-probe.js';
import type { LoadedConfig } from './load-config.js';
import { passwordWarnings } from './password-warnings.js';
import { oddSizes } from './size-warnings.js';
import { misplacedStorage } from './storage-warnings.js';

export type { ConfigWarning };

/** How long the disks get to answer. */
const PATIENCE_MS = 5000;

/** Each look that is overdue holds one of the four threads that Node.js has for files. */
let overdueLookCount = 0;

/** For a config, or for the settings of a running daemon. It changes nothing, never fails, and soon returns. */
export async function configWarnings(config: Config): Promise<ConfigWarning[]> {
  return [...oddSizes(config), ...plainHttp(config), ...(await warningsFromDisks(config))];
}

/** For the log. The cache tells of its codecs and of shared memory itself, and the devices of their cgroups. */
export async function startWarnings(config: Config): Promise<string[]> {
  return [...(await configWarnings(config)).map(warningText), ...plainImages(config)];
}

/** For a check without a daemon. */
export async function warningsAbout({ config, drivers }: LoadedConfig): Promise<string[]> {
  const ofCodecs = new Set<string>();
  // The cache itself knows which codecs are futile, and which this machine lacks.
  await new Zswap({ ...poolSettings(config.pool, drivers), log: (_, message) => ofCodecs.add(message) }).close();
  const ofHost = [...unreadableFiles(config), ...(await forgottenKey(config)), ...(await unusableSharedMemory(config))];
  return [...ofCodecs, ...strayCgroups(config), ...ofHost, ...(await startWarnings(config))];
}

async function warningsFromDisks(config: Config): Promise<ConfigWarning[]> {
  const warnings: ConfigWarning[] = [];
  if (overdueLookCount > 0) return warnings;
  const look = (async () => {
    warnings.push(...(await misplacedStorage(config)));
    warnings.push(...(await passwordWarnings(config)));
    warnings.push(...(await keyWarnings(config)));
  })();
  if (!(await endsWithin(look, PATIENCE_MS, systemClock))) {
    overdueLookCount++;
    void look.catch(() => undefined).then(() => overdueLookCount--);
  }
  return warnings;
}

/** Not a mistake, since the folder may be mounted later, or be another user's. */
async function unusableSharedMemory({ sharedMemory }: Config): Promise<string[]> {
  if (sharedMemory === 'auto') return [];
  return tryLayout(sharedMemory).then(
    () => [],
    (error: unknown) => [`sharedMemory would keep the daemon from starting: ${messageOf(error)}`],
  );
}

/** Not a mistake, since a proxy or a private network may stand in for TLS. */
function plainHttp({ http }: Config): ConfigWarning[] {
  if (http.tls || isLocal(parseAddress(http.listen) as Address)) return [];
  const problem = `Tokens and pages cross the network unencrypted on ${http.listen}`;
  return [{ key: 'http.tls', problem, remedy: 'To prevent that, set http.tls' }];
}

export function strayCgroups({ devices, cgroups }: Pick<Config, 'cgroups' | 'devices'>): string[] {
  return devices
    .filter(({ cgroup = '/' }) => cgroup !== '/' && !cgroups.some(({ path }) => `${path}/`.startsWith(`${cgroup}/`)))
    .map(({ name, cgroup }) => `The cgroup ${cgroup} of device ${name} is not listed, so it has no limit of its own`);
}

/** Not a mistake, since the daemon may run as another user. */
export function unreadableFiles({ http, nbd }: Config): string[] {
  return Object.entries({ http, nbd }).flatMap(([section, { tls }]) =>
    Object.entries(tls ?? {}).flatMap(([key, path]) => {
      try {
        accessSync(path as string, constants.R_OK);
        return [];
      } catch (error) {
        return `${section}.tls.${key} cannot be read: ${messageOf(error)}`;
      }
    }),
  );
}
