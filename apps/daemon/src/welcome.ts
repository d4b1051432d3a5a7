import type { DeviceView } from '#client/api';
import { defaultStateDir } from '#client/internal';
import { shellWord } from '#system/shell-word';
import type { Config } from './config/config.js';
import type { Started } from './daemon.js';
import { COMMAND, commandFor } from './text/command.js';
import { formatSize } from './text/format-size.js';
import { VERSION } from './text/version.js';
import type { NbdEndpoint } from './transports/nbd.service.js';

function uriOf({ address, isTls }: NbdEndpoint, exportName: string): string {
  const scheme = isTls ? 'nbds' : 'nbd';
  if (!address.startsWith('unix:')) return `${scheme}://${address}/${exportName}`;
  return `${scheme}+unix:///${exportName}?socket=${encodeURI(address.slice('unix:'.length))}`;
}

function summaryOf({ name, size, state }: DeviceView): string {
  return `${name} (${formatSize(size)}${state === 'ok' ? '' : `, ${state.toUpperCase()}`})`;
}

/** What a person sees when the daemon is ready: where things are, and commands to try. */
export function welcome({ stateDir }: Config, { url, nbd, pool, devices }: Started): string {
  const { driver, compressor, maxSize } = pool;
  const name = devices[0]?.name ?? '';
  const isUsual = stateDir === defaultStateDir(process.env);
  const shown = devices.slice(0, 8).map(summaryOf);
  return [
    `zswapd ${VERSION} is ready`,
    `  pool       ${driver} with ${compressor}, up to ${formatSize(maxSize)} of RAM`,
    `  devices    ${[...shown, ...(devices.length > shown.length ? ['…'] : [])].join(', ') || 'none'}`,
    ...nbd.map((endpoint) => `  NBD        ${uriOf(endpoint, name)}`),
    ...devices
      .flatMap(({ name, sockets }) =>
        sockets.nbd ? `  NBD        ${uriOf({ address: `unix:${sockets.nbd}`, isTls: false }, name)}` : [],
      )
      .slice(0, 8),
    ...devices.flatMap(({ sockets }) => (sockets.vhostUser ? `  vhost-user ${sockets.vhostUser}` : [])).slice(0, 8),
    `  dashboard  ${url}`,
    `  state      ${stateDir}`,
    'Try:',
    ...['status', 'token'].map((words) => `  ${isUsual ? `${COMMAND} ${words}` : commandFor(stateDir, words)}`),
    ...nbd.slice(0, name ? 1 : 0).map((endpoint) => `  nbdinfo ${shellWord(uriOf(endpoint, name))}`),
    '',
  ].join('\n');
}
