// Takes a file or a partition as a swap file, knows it again, and gives it up. What is not ours is never changed.
import { shellWord } from '#system/shell-word';
import { LockedFile } from '../files/locked-file.js';
import { BackingError } from '../store/backing-error.js';
import type { BackingMemento } from '../store/backing-store.js';
import { contentsOf, signatureIn } from './contents.js';
import { HEADER_BYTES, MAX_SEGMENT_BYTES, MIN_SEGMENT_BYTES, readHeader, writeHeader, type Header } from './header.js';

export const MIN_SIZE_BYTES = 4 * MIN_SEGMENT_BYTES;
/** Segments get smaller until a file has this many, so that the one kept for the cleaner costs little. */
const WANTED_SEGMENTS = 32;
/** Other programs put their signatures this near to an end. */
const EDGE_BYTES = 2 ** 20;
const SLOW_CHECK_MS = 2000;

export interface Medium {
  readonly header: Header;
  /** Its length now. If the header says that it is fixed, that never changes. */
  readonly lengthBytes: number;
}

/** Empties the file and gives it a new identity, unless it holds something that is not ours to destroy. */
export async function format(file: LockedFile, maxSize: number, warn: (message: string) => void): Promise<Medium> {
  const { lengthBytes, isDevice } = await measure(file);
  const old = lengthBytes > 0 ? await readHeader(file) : undefined;
  const isFixed = isDevice || (old?.isFixed ?? lengthBytes > 0);
  if (isFixed) {
    const contents = await (old ? signatureIn(file) : checkBlank(file, lengthBytes, warn));
    if (contents) throw notOurs(file, contents, lengthBytes);
    checkLargeEnough(file, lengthBytes);
  }
  const segmentBytes = segmentBytesFor(Math.min(maxSize, isFixed ? lengthBytes : Infinity));
  const header = await writeHeader(file, { segmentBytes, isFixed });
  return { header, lengthBytes: isFixed ? lengthBytes : HEADER_BYTES };
}

/** Throws unless the file is the one that the memento describes. */
export async function recognise(file: LockedFile, memento: BackingMemento): Promise<Medium> {
  const { lengthBytes, isDevice } = await measure(file);
  const lost = (what: string): BackingError => new BackingError(`The ${file.label} ${what}`, 'ESTALE');
  if (lengthBytes === 0 && !isDevice) throw lost('has been emptied, but the saved state needs it');
  const header = await readHeader(file);
  // Disks may have changed their names, so the pages do not count as lost.
  if (!header) throw notOurs(file, await signatureIn(file));
  if (!header.isIntact) throw new BackingError(`The header of the ${file.label} is damaged`);
  if (header.id !== memento.id) throw lost('is not the one that the saved state describes');
  if (lengthBytes < Number(memento.lengthBytes))
    throw lost(`has been truncated from ${memento.lengthBytes} to ${lengthBytes} bytes`);
  return { header: { ...header, isFixed: header.isFixed || isDevice }, lengthBytes };
}

/** Deletes a file that we made. One that was given to us stays, ready for its next device. */
export async function discard(file: LockedFile, { header, lengthBytes }: Medium): Promise<void> {
  if (!header.isFixed) return file.remove();
  await writeHeader(file, header);
  await zeroRecords(file, lengthBytes);
}

/**
 * Makes a swap file of a partition or a file, whatever it holds, and resolves to its length.
 * @param approve gets the name of what would be erased, and throws to keep it
 */
export async function formatSwapfile(path: string, approve: (contents: string) => Promise<void>): Promise<number> {
  const context = { deviceName: '', sizeBytes: 0, instanceId: '', warn: (): void => undefined };
  const file = new LockedFile('swap file', path, context);
  try {
    await file.open({ create: false });
    const { lengthBytes } = await measure(file);
    checkLargeEnough(file, lengthBytes);
    const own = await readHeader(file).catch(() => undefined);
    await approve((await signatureIn(file)) ?? (own ? 'the pages of a device' : 'any data'));
    // A signature that stayed could have the partition mounted, or joined to an array, at the next boot.
    const zeros = new Uint8Array(Math.min(EDGE_BYTES, lengthBytes));
    for (const start of [lengthBytes - zeros.length, 0]) await file.write([zeros], start);
    await writeHeader(file, { segmentBytes: segmentBytesFor(lengthBytes), isFixed: true });
    await zeroRecords(file, lengthBytes);
    return lengthBytes;
  } finally {
    await file.close();
  }
}

async function measure(file: LockedFile): Promise<{ lengthBytes: number; isDevice: boolean }> {
  const { kind } = await file.stat();
  if (kind === 'other') throw new BackingError(`The ${file.label} is not a regular file or a block device`, 'EINVAL');
  return { lengthBytes: await file.measure(), isDevice: kind === 'block device' };
}

async function checkBlank(
  file: LockedFile,
  lengthBytes: number,
  warn: (message: string) => void,
): Promise<string | undefined> {
  const notice = `The ${file.label} is being read to its end, once, to see that it is blank. It will open after that`;
  const timer = setTimeout(() => warn(notice), SLOW_CHECK_MS);
  return contentsOf(file, lengthBytes).finally(() => clearTimeout(timer));
}

function checkLargeEnough(file: LockedFile, lengthBytes: number): void {
  if (lengthBytes >= MIN_SIZE_BYTES) return;
  const sizes = `has ${lengthBytes} bytes; one that is made ahead needs at least ${MIN_SIZE_BYTES}`;
  throw new BackingError(`The ${file.label} ${sizes}`, 'EINVAL');
}

/** Without a length, no step is named: the saved state needs another file, and erasing this one would not help. */
function notOurs({ path }: LockedFile, contents: string | undefined, lengthBytes?: number): BackingError {
  const fact = `${path} is not a zswapd swap file${contents ? `: it holds ${contents}` : ''}, and has been left as it is`;
  if (lengthBytes === undefined) return new BackingError(fact, 'EINVAL');
  const step = lengthBytes < MIN_SIZE_BYTES ? 'delete it' : `erase it with: zswapd format-swap ${shellWord(path)}`;
  return new BackingError(`${fact}. If nothing there is needed, ${step}`, 'EINVAL');
}

/** Only where the file system can do it without writing. A partition could take hours. */
async function zeroRecords(file: LockedFile, lengthBytes: number): Promise<void> {
  if ((await file.stat()).kind !== 'file') return;
  const records = { start: HEADER_BYTES, length: lengthBytes - HEADER_BYTES };
  for (const extent of (await file.dataExtents(records)) ?? []) await file.zeroRange(extent);
}

function segmentBytesFor(maxSize: number): number {
  let segmentBytes = MAX_SEGMENT_BYTES;
  while (segmentBytes > MIN_SEGMENT_BYTES && segmentBytes * WANTED_SEGMENTS > maxSize) segmentBytes /= 2;
  return segmentBytes;
}
