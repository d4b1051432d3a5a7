// What a daemon leaves in its state folder for clients on the same machine.
import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { codeOf, messageOf } from '#system/errors';
import { certificatesIn } from './certificates.js';
import { ZswapClientError } from './client-error.js';
import { STATE_FILES, type Whereabouts } from './state-layout.js';
import type { ClientOptions } from './transport.js';

async function readIfThere(path: string): Promise<string | undefined> {
  try {
    return await readFile(path, 'utf8');
  } catch (cause) {
    if (codeOf(cause) === 'ENOENT' || codeOf(cause) === 'ENOTDIR') return undefined;
    throw new ZswapClientError('unauthorized', `Only the daemon's user can read its files: ${messageOf(cause)}`, {
      cause,
    });
  }
}

/** Gives `undefined` if the daemon has never made one. */
export async function readToken(stateDir: string, isReadOnly = false): Promise<string | undefined> {
  return (await readIfThere(join(stateDir, STATE_FILES[isReadOnly ? 'readToken' : 'token'])))?.trim() || undefined;
}

/** Gives `undefined` if no daemon has announced itself there. */
export async function readWhereabouts(stateDir: string): Promise<ClientOptions | undefined> {
  const path = join(stateDir, STATE_FILES.whereabouts);
  const text = await readIfThere(path);
  if (text === undefined) return undefined;
  const { url, certFile, certificate } = parseWhereabouts(path, text);
  return reachableAt(url, certFile, certificate);
}

/**
 * The options for a local daemon that listens at `url`. A wildcard address is reached through loopback. Both the
 * certificate that it has announced and the one in its file are trusted, since it may go over to that at any moment.
 */
export async function reachableAt(url: string, certFile: string | undefined, announced = ''): Promise<ClientOptions> {
  // An unreadable certificate is no error: the system's authorities may still vouch for the daemon.
  const inFile = certFile ? await readFile(certFile, 'utf8').catch(() => '') : '';
  const certificates = new Set(certificatesIn(`${announced}\n${inFile}`).map(String));
  return {
    url: url.replace('://0.0.0.0:', '://127.0.0.1:').replace('://[::]:', '://[::1]:'),
    certificate: [...certificates].join('') || undefined,
  };
}

export function notRunning(stateDir: string): ZswapClientError {
  return new ZswapClientError('unreachable', `No daemon is running on the state folder ${stateDir}`);
}

function parseWhereabouts(path: string, text: string): Whereabouts {
  try {
    const whereabouts = JSON.parse(text) as Whereabouts;
    if (whereabouts.version === 1 && typeof whereabouts.url === 'string') return whereabouts;
    throw new Error('this zswapd does not know its format');
  } catch (cause) {
    throw new ZswapClientError('unreachable', `Cannot read ${path}: ${messageOf(cause)}`, { cause });
  }
}
