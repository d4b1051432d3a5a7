// Redis passwords that others can read, or that the daemon cannot.
import { constants } from 'node:fs';
import { access, stat } from 'node:fs/promises';
import { resolve } from 'node:path';
import { messageOf } from '#system';
import { shellWord } from '#system/shell-word';
import type { ConfigWarning } from './config-warning.js';
import type { Config } from './config.js';

export async function passwordWarnings({ stateDir, devices }: Config): Promise<ConfigWarning[]> {
  const warnings: ConfigWarning[] = [];
  for (const [index, { name, backing }] of devices.entries()) {
    if (backing?.type !== 'redis' || backing.passwordFile === undefined) continue;
    const [key, path] = [`devices[${index}].backing.passwordFile`, resolve(stateDir, backing.passwordFile)];
    const subject = `The file with the Redis password of device ${name}`;
    try {
      await access(path, constants.R_OK);
      if (!((await stat(path)).mode & constants.S_IROTH)) continue;
      warnings.push({ key, problem: `${subject} is world-readable`, remedy: `Type: chmod o= ${shellWord(path)}` });
    } catch (error) {
      warnings.push({ key, problem: `${subject} cannot be read: ${messageOf(error)}`, remedy: `Check ${key}` });
    }
  }
  return warnings;
}
