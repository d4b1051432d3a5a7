import { readFile } from 'node:fs/promises';
import { dirname, resolve } from 'node:path';
import type { Command } from 'commander';
import { ZswapClient, type ClientOptions } from '#client';
import { defaultStateDir, notRunning, reachableAt, readToken, readWhereabouts, targetOf } from '#client/internal';
import { COMMAND, DEFAULT_HTTP_LISTEN, formatAddress, isLocal, parseAddress, withHome } from '#daemon';
import { messageOf } from '#system/errors';
import { Exit, Failure } from './failure.js';
import { globalsOf, type Globals } from './globals.js';

/** A daemon's state folder, and where it should be listening if the folder does not tell. */
interface Home {
  readonly stateDir: string;
  readonly expected?: ClientOptions;
}

export async function connect(command: Command): Promise<ZswapClient> {
  return new ZswapClient(await findDaemon(globalsOf(command), process.env));
}

export async function findDaemon(flags: Globals, environment: NodeJS.ProcessEnv): Promise<ClientOptions> {
  const url = givenUrl(flags, environment);
  const token = flags.token ?? (environment.ZSWAPD_TOKEN?.trim() || undefined);
  const ca = await readAuthority(flags.caFile ?? environment.ZSWAPD_CA_FILE);
  if (url !== undefined && token !== undefined && !isOnThisMachine(url)) return { url, token, ca };

  const { stateDir, expected } = await findHome(flags, environment);
  const announced = await readWhereabouts(stateDir).catch((error: unknown) => {
    // Another user's folder cannot be read, and with a token and an address it is not needed.
    if (token !== undefined && (url ?? expected)) return undefined;
    throw error;
  });
  const place = url === undefined ? (announced ?? expected) : { url, certificate: certificateFor(url, announced) };
  if (!place) throw notRunning(stateDir);
  if (token === undefined && place.url !== announced?.url && !isOnThisMachine(place.url)) {
    const rule = "a state folder's token is not sent to other machines";
    throw new Failure(Exit.denied, `Give the token for ${place.url} with ZSWAPD_TOKEN or --token; ${rule}`);
  }
  return { ...place, ca, token: token ?? (await readToken(stateDir)) };
}

export async function findHome(flags: Globals, environment: NodeJS.ProcessEnv): Promise<Home> {
  for (const [name, value] of Object.entries({ '--state-dir': flags.stateDir, '--config': flags.config })) {
    if (value === '') throw new Failure(Exit.usage, `${name} cannot be empty`);
  }
  const stateDir = flags.stateDir ?? (environment.ZSWAPD_STATE_DIR || undefined);
  // A folder that was named means that daemon, and no other that happens to listen on the usual port.
  if (stateDir !== undefined) return { stateDir: resolve(withHome(stateDir)) };
  const file = flags.config ?? (environment.ZSWAPD_CONFIG || undefined);
  if (file !== undefined) return homeInConfig(file, environment);
  return { stateDir: defaultStateDir(environment), expected: { url: `http://${DEFAULT_HTTP_LISTEN}` } };
}

/** A flag that names a daemon goes before a variable that names another. */
function givenUrl(flags: Globals, environment: NodeJS.ProcessEnv): string | undefined {
  const url =
    flags.url ?? ((flags.stateDir ?? flags.config) === undefined ? environment.ZSWAPD_URL || undefined : undefined);
  const address = url === undefined ? undefined : parseAddress(url);
  return address && 'host' in address ? `http://${formatAddress(address)}` : url;
}

function isOnThisMachine(url: string): boolean {
  const { socketPath, hostname } = targetOf(url);
  return socketPath !== undefined || isLocal({ host: hostname ?? '', port: 0 });
}

/** A certificate turns TLS on for a Unix socket. So it is passed on only for https, or for its own daemon's socket. */
function certificateFor(url: string, announced: ClientOptions | undefined): ClientOptions['certificate'] {
  return url === announced?.url || url.startsWith('https:') ? announced?.certificate : undefined;
}

async function readAuthority(file: string | undefined): Promise<Buffer | undefined> {
  if (!file) return undefined;
  return readFile(file).catch((error: unknown) => {
    throw new Failure(Exit.usage, `Cannot read --ca-file: ${messageOf(error)}`);
  });
}

/** Reads three keys and checks no others, so that a daemon can be reached while its config is being edited. */
async function homeInConfig(file: string, environment: NodeJS.ProcessEnv): Promise<Home> {
  const { readDocument } = await import('#daemon/config/document');
  const { stateDir, http } = (await readDocument(file)).data as {
    stateDir?: unknown;
    http?: { listen?: unknown; tls?: { certFile?: unknown } };
  };
  const at = (path: unknown): string => resolve(dirname(file), withHome(String(path).trim()));
  const address = parseAddress(String(http?.listen ?? DEFAULT_HTTP_LISTEN).trim());
  if (!address)
    throw new Failure(Exit.usage, `http.listen in ${file} is not an address; run "${COMMAND} check-config"`);

  const home = { stateDir: at(stateDir ?? defaultStateDir(environment)) };
  if ('port' in address && address.port === 0) return home;
  const url =
    'path' in address ? `unix:${at(address.path)}` : `${http?.tls ? 'https' : 'http'}://${formatAddress(address)}`;
  return { ...home, expected: await reachableAt(url, http?.tls ? at(http.tls.certFile) : undefined) };
}
