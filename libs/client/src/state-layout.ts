// What the daemon keeps in its state folder, where clients on the same machine look for it.
import { homedir } from 'node:os';
import { join } from 'node:path';

export function defaultStateDir(environment: NodeJS.ProcessEnv): string {
  return join(environment.XDG_STATE_HOME || join(homedir(), '.local', 'state'), 'zswapd');
}

export const STATE_FILES = {
  token: 'token',
  readToken: 'token.readonly',
  /** What was changed over REST. */
  settings: 'settings.json',
  /** A `Whereabouts`, while the daemon runs. */
  whereabouts: 'daemon.json',
  /** The folder of saved pages, one file a device. */
  devices: 'devices',
} as const;

/** Where a running daemon listens, for clients on the same machine. */
export interface Whereabouts {
  readonly version: 1;
  readonly pid: number;
  /** `http://HOST:PORT`, `https://HOST:PORT` or `unix:PATH`. */
  readonly url: string;
  /** The file of the daemon's own certificate, if it speaks TLS. */
  readonly certFile?: string;
  /** The one that it shows, in PEM. After a renewal the file is ahead of that, until the daemon reloads. */
  readonly certificate?: string;
  /** Each as `HOST:PORT` or `unix:PATH`. */
  readonly nbd: readonly string[];
}
