// What is allowed in a config, but is unlikely to be meant.
import { accessSync, constants } from 'node:fs';
import { messageOf } from '#system';
import { Zswap } from '#zswap';
import { tryLayout } from './layout-probe.js';
import { isLocal, parseAddress, type Address } from '../values/addresses.js';
import { poolSettings } from './cache-settings.js';
import type { Config } from './config.js';
import type { LoadedConfig } from './load-config.js';

export async function warningsAbout({ config, drivers }: LoadedConfig): Promise<string[]> {
  const ofCodecs = new Set<string>();
  // The cache itself knows which codecs are futile, and which this machine lacks.
  await new Zswap({ ...poolSettings(config.pool, drivers), log: (_, message) => ofCodecs.add(message) }).close();
  const ofHost = [...unreadableFiles(config), ...(await unusableSharedMemory(config))];
  return [...ofCodecs, ...strayCgroups(config), ...ofHost, ...plainHttpWarnings(config)];
}

/** Not a mistake, since the folder may be mounted later, or be another user's. */
async function unusableSharedMemory({ sharedMemory }: Config): Promise<string[]> {
  if (sharedMemory === 'auto') return [];
  return tryLayout(sharedMemory).then(
    () => [],
    (error: unknown) => [`sharedMemory would keep the daemon from starting: ${messageOf(error)}`],
  );
}

export function strayCgroups({ devices, cgroups }: Pick<Config, 'cgroups' | 'devices'>): string[] {
  return devices
    .filter(({ cgroup = '/' }) => cgroup !== '/' && !cgroups.some(({ path }) => `${path}/`.startsWith(`${cgroup}/`)))
    .map(({ name, cgroup }) => `The cgroup ${cgroup} of device ${name} is not listed, so it has no limit of its own`);
}

/** Not a mistake, since a proxy or a private network may stand in for TLS. */
export function plainHttpWarnings({ http }: Config): string[] {
  if (http.tls || isLocal(parseAddress(http.listen) as Address)) return [];
  return [`Tokens and pages cross the network unencrypted on ${http.listen}; set http.tls`];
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
