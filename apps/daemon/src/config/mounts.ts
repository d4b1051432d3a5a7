// What a path lies on. The answer comes from the tables of mounts, since asking a file system that hangs would hang.
import { readdir, readFile, readlink } from 'node:fs/promises';
import { dirname, join, resolve } from 'node:path';

const MAX_LINKS = 40;
/** A look into one of these may wait for ever, or mount something. */
const REMOTE_TYPE = /^(?:nfs|cifs|smb|fuse|9p|ceph|afs|lustre|virtiofs|autofs)/;
const TMPFS_TYPES = ['tmpfs', 'ramfs', 'devtmpfs', 'rootfs'];
const UNITS = 'etc/systemd/system';

export interface Mount {
  readonly point: string;
  readonly type: string;
  readonly source: string;
}

/** A folder on which something is meant to be mounted. */
export interface PlannedMount {
  readonly point: string;
  /** The file that says so. */
  readonly listedIn: string;
}

export interface PathFacts {
  /** With its links followed. */
  readonly realPath: string;
  readonly mount: Mount | undefined;
  /** A mount that would hide the path, and is not there. */
  readonly awaited: PlannedMount | undefined;
}

export function isTmpfs({ type }: Mount): boolean {
  return TMPFS_TYPES.includes(type);
}

export function isRam(mount: Mount): boolean {
  return isTmpfs(mount) || /^\/dev\/z?ram\d/.test(mount.source);
}

export class Mounts {
  private constructor(
    private readonly mounted: readonly Mount[],
    private readonly planned: readonly PlannedMount[],
  ) {}

  /** @param root the folder that has proc and etc */
  static async read(root = '/'): Promise<Mounts> {
    const mounted = (await rowsOf(join(root, 'proc/self/mounts'))).map(([source, point, type]) => ({
      source,
      point,
      type,
    }));
    const listed = (await rowsOf(join(root, 'etc/fstab'))).flatMap(([, point]) =>
      point.startsWith('/') ? { point, listedIn: '/etc/fstab' } : [],
    );
    const mounts = new Mounts(mounted, []);
    const planned: PlannedMount[] = [];
    for (const { point, listedIn } of [...listed, ...(await mountUnits(root))])
      planned.push({ point: await mounts.realPathOf(resolve(point)), listedIn });
    return new Mounts(mounted, planned);
  }

  async locate(path: string): Promise<PathFacts> {
    const realPath = await this.realPathOf(path);
    const mount = this.mountOf(realPath);
    const awaited = this.planned.find(
      ({ point }) => mount && holds(point, realPath) && point.length > mount.point.length,
    );
    return { realPath, mount, awaited };
  }

  /** A later mount hides whatever earlier ones have at or below its point. */
  private mountOf(path: string): Mount | undefined {
    const above = this.mounted.filter(({ point }) => holds(point, path));
    // The root may be listed after what is mounted in it, if it was moved into place.
    return above.findLast(({ point }) => point !== '/') ?? above.at(-1);
  }

  /** Follows the links in as much of the path as exists and is local. */
  private async realPathOf(path: string): Promise<string> {
    const rest = path.split('/');
    let real = '/';
    for (let linkCount = 0; rest.length > 0;) {
      real = join(real, rest.shift() as string);
      if (REMOTE_TYPE.test(this.mountOf(real)?.type ?? '') || linkCount > MAX_LINKS) break;
      const target = await readlink(real).catch(() => undefined);
      if (target === undefined) continue;
      linkCount++;
      real = target.startsWith('/') ? '/' : dirname(real);
      rest.unshift(...target.split('/'));
    }
    return join(real, ...rest);
  }
}

function holds(folder: string, path: string): boolean {
  return folder === '/' || `${path}/`.startsWith(`${folder}/`);
}

function textOf(path: string): Promise<string> {
  return readFile(path, 'utf8').catch(() => '');
}

/** The fields of each line, in the format of fstab. */
async function rowsOf(path: string): Promise<string[][]> {
  const unescaped = (field: string): string =>
    field.replace(/\\([0-7]{3})/g, (_, octal: string) => String.fromCharCode(parseInt(octal, 8)));
  const rows = (await textOf(path)).split('\n').map((line) => line.trim().split(/[ \t]+/));
  return rows.filter((fields) => fields.length >= 3 && !fields[0].startsWith('#')).map((row) => row.map(unescaped));
}

async function mountUnits(root: string): Promise<PlannedMount[]> {
  const planned: PlannedMount[] = [];
  for (const name of await readdir(join(root, UNITS)).catch(() => [])) {
    if (!name.endsWith('.mount')) continue;
    const point = /^Where\s*=\s*(\/.*?)\s*$/m.exec(await textOf(join(root, UNITS, name)))?.[1];
    if (point) planned.push({ point, listedIn: `/${UNITS}/${name}` });
  }
  return planned;
}
