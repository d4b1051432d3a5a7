// Places that are meant to be on a disk, and are not.
import { readdir, stat } from 'node:fs/promises';
import { codeOf } from '#system';
import type { ConfigWarning } from './config-warning.js';
import type { Config } from './config.js';
import { backingPathOf } from './device-files.js';
import { isRam, isTmpfs, Mounts, type PathFacts } from './mounts.js';

interface Place {
  readonly key: string;
  readonly label: string;
  readonly path: string;
  /** What follows from its being in RAM. */
  readonly harm: string;
}

const FREES_NOTHING = 'writing back frees no memory, and what is shown as ON-DISK is still in RAM';

/** @param root the folder that has proc and etc */
export async function misplacedStorage(config: Config, root = '/'): Promise<ConfigWarning[]> {
  const mounts = await Mounts.read(root);
  const warnings: ConfigWarning[] = [];
  const [stateFolder, ...files] = placesOf(config);
  const home = await mounts.locate(stateFolder.path);
  for (const place of [stateFolder, ...files]) {
    const found = await mounts.locate(place.path);
    // The warning about the state folder speaks for the files in it.
    const isAtHome = found.realPath.startsWith(`${home.realPath}/`) && found.mount === home.mount;
    if (isAtHome && found.awaited === home.awaited) continue;
    const finding = await findingAbout(place, found);
    if (finding) warnings.push({ key: place.key, ...finding });
  }
  return warnings;
}

function placesOf({ stateDir, devices }: Config): Place[] {
  const files = devices.flatMap((device, index) => {
    const path = backingPathOf(device, stateDir);
    const label = `The ${device.backing?.type === 'image' ? 'image' : 'swap file'} ${path} of device ${device.name}`;
    return path ? { key: `devices[${index}].backing.path`, label, path, harm: FREES_NOTHING } : [];
  });
  const hasFiles = files.some(({ path }) => path.startsWith(`${stateDir}/`));
  const harm = `a reboot loses the saved pages${hasFiles ? `. For the devices' files there, ${FREES_NOTHING}` : ''}`;
  return [{ key: 'stateDir', label: `The state folder ${stateDir}`, path: stateDir, harm }, ...files];
}

async function findingAbout(
  { key, label, harm }: Place,
  { realPath, mount, awaited }: PathFacts,
): Promise<Omit<ConfigWarning, 'key'> | undefined> {
  const hidden = 'What is written there lands on the wrong disk, and the mount will hide it';
  const mountFirst = (point: string): string => `Mount it first; under systemd, add RequiresMountsFor=${point}`;
  if (awaited) {
    const problem = `${label} is under ${awaited.point}, which ${awaited.listedIn} lists and which is not mounted`;
    return { problem: `${problem}. ${hidden}`, remedy: mountFirst(awaited.point) };
  }
  if (!mount) return undefined;

  const remedy = `Set ${key} to a place on a disk`;
  if (mount.point === '/dev' && key !== 'stateDir') {
    const node = await stat(realPath).catch(() => undefined);
    if (!node?.isBlockDevice())
      return { problem: `${label} is no block device, and a file in /dev is in RAM`, remedy: 'Check its name' };
    if (!/^\/dev\/z?ram\d/.test(realPath)) return undefined;
    return { problem: `${label} is a disk in RAM: ${harm}`, remedy };
  }
  if (isRam(mount)) {
    const isOnTmpfs = isTmpfs(mount);
    const medium = isOnTmpfs ? mount.type : mount.source;
    return { problem: `${label} is in RAM (${medium} on ${mount.point}): ${harm}`, remedy, isOnTmpfs };
  }
  const point = /^\/(?:mnt|media)\/[^/]+(?=\/)/.exec(realPath)?.[0];
  if (!point || mount.point !== '/' || !(await isBare(point))) return undefined;
  const problem = `${label} is under ${point}, which looks like a mount point that is not mounted`;
  return { problem: `${problem}. ${hidden}`, remedy: mountFirst(point) };
}

function isBare(folder: string): Promise<boolean> {
  return readdir(folder).then(
    (names) => names.length === 0,
    (error: unknown) => codeOf(error) === 'ENOENT',
  );
}
