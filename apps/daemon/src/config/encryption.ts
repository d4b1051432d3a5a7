// The key that a config names: whether it can be read, fits the state folder, and is kept well.
import { constants } from 'node:fs';
import { readdir, stat } from 'node:fs/promises';
import { join, sep } from 'node:path';
import { STATE_FILES } from '#client/internal';
import { messageOf, systemFiles } from '#system';
import { shellWord } from '#system/shell-word';
import { Key, keyMismatch, readKeyFile, storedKeyId } from '#zswap/internal';
import { COMMAND } from '../text/command.js';
import { ConfigError } from './config-error.js';
import { warningText, type ConfigWarning } from './config-warning.js';
import { CREDENTIALS, type Config } from './config.js';

const KEY = 'encryption.keyFile';
/** A device's saved pages, or the note of its key beside them. */
const DEVICE_FILE = /^(.+)\.saved(?:\.encrypted)?$/;

/** Throws unless the daemon may start with this key, or with none. It changes no file. */
export async function checkKey(config: Config): Promise<void> {
  const obstacle = await obstacleToStart(config);
  if (obstacle) throw new ConfigError([warningText(obstacle)]);
}

/** For a check, these are no mistakes, since the daemon may run as another user or be given its key by systemd. */
export async function keyWarnings(config: Config): Promise<ConfigWarning[]> {
  const { encryption, stateDir } = config;
  if (!encryption) return [];
  // This comes first, since it does not hold up the process if the key's disk hangs.
  const mode = (await stat(encryption.keyFile).catch(() => undefined))?.mode;
  const obstacle = await obstacleToStart(config);
  const warnings = obstacle ? [obstacle] : [];
  if (mode === undefined) return warnings;
  if (mode & constants.S_IROTH) {
    const remedy = `Type: chmod o= ${shellWord(encryption.keyFile)}`;
    warnings.push({ key: KEY, problem: 'The key file is world-readable', remedy });
  }
  if (encryption.keyFile.startsWith(stateDir + sep)) {
    const problem = 'The key file is in the state folder, so a copy of that folder has the pages and their key';
    warnings.push({ key: KEY, problem, remedy: 'Keep it elsewhere' });
  }
  return warnings;
}

/** For a check without a daemon. One that runs without a key has no need to look at its files again. */
export async function forgottenKey(config: Config): Promise<string[]> {
  const obstacle = config.encryption ? undefined : await obstacleToStart(config);
  return obstacle ? [warningText(obstacle)] : [];
}

export function plainImages({ encryption, devices }: Config): string[] {
  if (!encryption) return [];
  const fact = 'is not encrypted: images stay plain, so that other programs can read them';
  return devices
    .filter(({ backing }) => backing?.type === 'image')
    .map(({ name }) => `The image of device ${name} ${fact}. Use a swap file, or put the image on an encrypted disk`);
}

/** A key that fits no device is a slip in the config. If it fits some, the others are only unavailable. */
async function obstacleToStart({ encryption, stateDir }: Config): Promise<ConfigWarning | undefined> {
  let key: Key | undefined;
  try {
    key = encryption && new Key(readKeyFile(encryption.keyFile));
  } catch (error) {
    const remedy = CREDENTIALS.test(encryption?.keyFile ?? '')
      ? 'systemd sets that variable only in a service with LoadCredential='
      : `Check ${KEY}. If nothing is encrypted yet, "${COMMAND} make-key FILE" makes a key`;
    return { key: KEY, problem: messageOf(error), remedy };
  }

  const folder = join(stateDir, STATE_FILES.devices);
  const files = await readdir(folder).catch(() => []);
  let first: { name: string; mismatch: string } | undefined;
  for (const name of new Set(files.sort().flatMap((file) => DEVICE_FILE.exec(file)?.[1] ?? []))) {
    // A file that is damaged is the trouble of its device alone.
    const keyId = await storedKeyId(systemFiles, join(folder, `${name}.saved`)).catch(() => undefined);
    if (keyId === undefined) continue;
    const mismatch = keyMismatch(keyId, key);
    if (!mismatch) return undefined;
    first ??= { name, mismatch };
  }
  if (!first) return undefined;
  const giveUp = `If that is lost, so are its pages: delete ${join(folder, first.name)}.saved*`;
  const remedy = `Its files are left as they are. Set the key that it had. ${giveUp}`;
  return { key: KEY, problem: `Device ${first.name} is ${first.mismatch}`, remedy };
}
