// Tells whether a file or a partition is blank, and names what it holds if it is not.
import { stepsOf } from '../extents/extent.js';
import type { LockedFile } from '../files/locked-file.js';

/** Each step is one call, which must stay short enough not to pass for a hung one. */
const STEP_BYTES = 4 * 2 ** 20;
const SIGNATURE_BYTES = 68 * 1024;

/** They only make the message better: what has none of them is refused all the same. The first match counts. */
const SIGNATURES: readonly [name: string, magic: string, ...offsets: number[]][] = [
  ['a LUKS volume', 'LUKS\xba\xbe', 0],
  ['a qcow image', 'QFI\xfb', 0],
  ["the kernel's swap signature", 'SWAPSPACE2', 4086, 16_374, 65_526],
  ['a hibernated system', 'S1SUSPEND', 4086, 16_374, 65_526],
  ['an LVM volume', 'LABELONE', 512],
  ['a member of a RAID array', '\xfc\x4e\x2b\xa9', 0, 4096],
  ['an XFS file system', 'XFSB', 0],
  ['a Btrfs file system', '_BHRfS_M', 65_600],
  ['an NTFS file system', 'NTFS    ', 3],
  ['a FAT file system', 'FAT', 5, 54, 82],
  ['a partition table', 'EFI PART', 512, 4096],
  ['an ext2, ext3 or ext4 file system', '\x53\xef', 1080],
  ['a partition table', '\x55\xaa', 510],
];

export async function signatureIn(file: LockedFile): Promise<string | undefined> {
  const bytes = Buffer.alloc(SIGNATURE_BYTES);
  await file.readUpTo(bytes, 0);
  return SIGNATURES.find(([, magic, ...offsets]) =>
    offsets.some((offset) => bytes.toString('latin1', offset, offset + magic.length) === magic),
  )?.[0];
}

/** Reads all of the file that is not a hole. Resolves to `undefined` if it has only zeros. */
export async function contentsOf(file: LockedFile, lengthBytes: number): Promise<string | undefined> {
  const signature = await signatureIn(file);
  if (signature) return signature;
  const whole = { start: 0, length: lengthBytes };
  const isFile = (await file.stat()).kind === 'file';
  for (const extent of (isFile && (await file.dataExtents(whole))) || [whole]) {
    for (const step of stepsOf(extent, STEP_BYTES)) {
      const [data] = await file.nonZeroExtents(step);
      if (data) return data.start === 0 ? 'other data' : `data at byte ${data.start}`;
    }
  }
  return undefined;
}
