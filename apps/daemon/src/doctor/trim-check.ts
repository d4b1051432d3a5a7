import type { Finding } from '#client/api';
import { PAGE_SIZE, ZswapError, type Device } from '#zswap';
import { TrimHistory } from '../devices/trim-history.js';
import { formatSize } from '../text/format-size.js';
import { warning, type Outcome } from './check.js';
import { Probe } from './probe.js';

/**
 * A guest overwrites a slot only after it has freed it. One that trims overwrites some too, since it trims only whole
 * runs, so it takes this much to tell the two apart; or on a small device, twice its size.
 */
const TELLING_BYTES = 256 * 2 ** 20;
/** mkswap ends the guest's first page with this. */
const SIGNATURE = 'SWAPSPACE2';
const GUEST_PAGE_SIZES = [4096, 16_384, 65_536];

const REMEDY =
  'Give the disk discard=unmap in QEMU. In the guest, install deploy/guest/70-zswapd.rules or write 0 to ' +
  '/sys/block/DISK/queue/rotational, then run swapoff and `swapon --discard`. docs/recipes.md has the steps';

interface Header {
  readonly generation: number;
  readonly probe: Probe<boolean | undefined>;
  isSwap?: boolean;
}

/** Does a guest never trim its swap? */
export class TrimCheck {
  private readonly headers = new WeakMap<Device, Header>();

  async run(devices: readonly Device[]): Promise<Outcome> {
    const findings = await Promise.all(devices.map((device) => this.examine(device)));
    const count = devices.filter((device) => TrimHistory.of(device).hasTrimmed).length;
    const seen = count > 0 ? `; trims have come for ${count} of ${devices.length}` : '';
    return { summary: `No device has been swapped to for long without trims${seen}`, findings: findings.flat() };
  }

  private async examine(device: Device): Promise<Finding[]> {
    const { writtenBytes, hasTrimmed, generation } = TrimHistory.of(device);
    const heldBytes = device.parts.slots.index.size * PAGE_SIZE;
    const overwrittenBytes = writtenBytes - heldBytes;
    if (hasTrimmed || heldBytes === 0 || overwrittenBytes < Math.min(TELLING_BYTES, 2 * device.sizeBytes)) return [];
    if (!(await this.isSwap(device, generation))) return [];
    const fact = `The guest on ${device.name} has swapped out ${formatSize(writtenBytes)} and trimmed nothing`;
    return [warning('never_trims', `${fact}, so the pages that it has freed still take room`, REMEDY, device.name)];
  }

  /** The header is read only for a suspect, and once, since it may be in a backing store. */
  private async isSwap(device: Device, generation: number): Promise<boolean | undefined> {
    let header = this.headers.get(device);
    if (header?.generation !== generation) {
      header = { generation, probe: new Probe(() => hasSignature(device).catch(afterFailedRead)) };
      this.headers.set(device, header);
    }
    return (header.isSwap ??= await header.probe.answer());
  }
}

async function hasSignature(device: Device): Promise<boolean> {
  const bytes = Buffer.alloc(SIGNATURE.length);
  for (const pageBytes of GUEST_PAGE_SIZES.filter((size) => size <= device.sizeBytes)) {
    await device.read(pageBytes - bytes.length, bytes);
    if (bytes.toString('latin1') === SIGNATURE) return true;
  }
  return false;
}

/** A store may come back, but a damaged page stays so. */
function afterFailedRead(error: unknown): false | undefined {
  return error instanceof ZswapError && error.reason === 'corrupt_page' ? false : undefined;
}
