// How hints spell our own command. The bare name works only once it is installed, and npx would look it up in the registry.
import { realpathSync } from 'node:fs';
import { delimiter, isAbsolute, join, relative } from 'node:path';
import { fileURLToPath } from 'node:url';
import { shellWord } from '#system/shell-word';

const NAME = 'zswapd';
const ROOT = fileURLToPath(new URL('../../../../..', import.meta.url));
const BIN = join(ROOT, 'dist/apps/cli/src/main.js');
/** Each link to the bin, after the folder that its user works in: a checkout, or a project that depends on us. */
const LINKS = [
  [ROOT, `dist/${NAME}`],
  [join(ROOT, '../..'), `node_modules/.bin/${NAME}`],
];

function targetOf(path: string): string | undefined {
  try {
    return realpathSync(path);
  } catch {
    return undefined;
  }
}

/** npm adds folders to the PATH of its scripts that the user's own shell does not have. */
function isOnPath(): boolean {
  const folders = (process.env.PATH ?? '').split(delimiter);
  const lasting = folders.filter((folder) => isAbsolute(folder) && !folder.endsWith('node_modules/.bin'));
  return lasting.map((folder) => targetOf(join(folder, NAME))).find(Boolean) === BIN;
}

function spellings(): [whole: string, short: string] {
  if (isOnPath()) return [NAME, NAME];
  const [folder, link] = LINKS.find((parts) => targetOf(join(...parts)) === BIN) ?? [ROOT, relative(ROOT, BIN)];
  return [shellWord(join(folder, link)), link];
}

/** `COMMAND` works in any folder. `SHORT_COMMAND` tells nothing of the host's folders, for those who have no token. */
export const [COMMAND, SHORT_COMMAND] = spellings();

/** A whole command for the daemon on this state folder, whoever types it. */
export function commandFor(stateDir: string, words: string): string {
  return `${COMMAND} ${words} --state-dir ${shellWord(stateDir)}`;
}
