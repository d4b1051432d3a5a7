import { setTimeout as sleep } from 'node:timers/promises';
import { PAGE_SIZE, SeededRandom } from '#system';
import { connect, NbdError } from '../../libs/nbd/src/testing/client.js';
import { makePages } from '../support/pages.js';

const TEMPLATE_COUNT = 61;
const TEMPLATES = makePages(1, TEMPLATE_COUNT);
const FOLIO_PAGES = [1, 1, 1, 2, 3, 16, 64, 200, 512];
/** Each lane has its own slots and one request in flight. Those that rest between requests let pages grow cold. */
const LANES = [
  { slotCount: 576, restMs: 20 },
  { slotCount: 256, restMs: 150 },
  { slotCount: 96, restMs: 0 },
  ...Array.from({ length: 6 }, () => ({ slotCount: 16, restMs: 0 })),
];

interface Change {
  offset: number;
  bytes: Buffer;
  isTrim: boolean;
}

/** Keeps one device busy over NBD, with a copy of all that the daemon has acknowledged. */
export class MirroredDevice {
  static readonly sizeBytes = LANES.reduce((sum, { slotCount }) => sum + slotCount * PAGE_SIZE, 0);
  acknowledgedCount = 0;
  /** Writes that a kill left without an answer, by what became of them. */
  readonly unanswered = { applied: 0, dropped: 0 };

  private readonly mirror = Buffer.alloc(MirroredDevice.sizeBytes);
  private readonly inFlight = new Set<Change>();
  private nextStamp = 1;

  constructor(readonly name: string) {}

  /** Writes, trims and reads until the daemon goes away, which it may only do once `isEnding()`. */
  async load(address, seed, isEnding) {
    const clients = [await connect(address, this.name), await connect(address, this.name)];
    let nextSlot = 0;
    const lanes = LANES.map(async ({ slotCount, restMs }, lane) => {
      const [random, firstSlot] = [new SeededRandom(seed + lane), (nextSlot += slotCount) - slotCount];
      try {
        for (;;) {
          const count = random.pick(FOLIO_PAGES.filter((pages) => pages <= slotCount));
          await this.step(clients[lane % 2], firstSlot + random.below(slotCount - count + 1), count, random);
          if (restMs > 0) await sleep(restMs);
        }
      } catch (error) {
        const isFault = error instanceof WrongPage || (error instanceof NbdError && error.code !== 'ESHUTDOWN');
        if (isFault || !isEnding()) throw new Error(`Device ${this.name}: ${error.message}`, { cause: error });
      }
    });
    await Promise.all(lanes).finally(() => clients.forEach((client) => client.destroy()));
  }

  /** Throws unless the device has all that was acknowledged, and each unanswered write whole or not at all. */
  async verify(address) {
    const client = await connect(address, this.name);
    const found = await client.read(0, this.mirror.length).finally(() => client.close());
    for (const { offset, bytes, isTrim } of this.inFlight) {
      // A trim is no folio: it may stop at any page.
      const stepBytes = isTrim ? PAGE_SIZE : bytes.length;
      for (let start = offset; start < offset + bytes.length; start += stepBytes) {
        const part = bytes.subarray(0, stepBytes);
        const isApplied = part.equals(found.subarray(start, start + stepBytes));
        if (isApplied) part.copy(this.mirror, start);
        if (!isTrim) this.unanswered[isApplied ? 'applied' : 'dropped']++;
      }
    }
    this.compare(0, found);
    this.inFlight.clear();
  }

  private async step(client, slot, count, random) {
    const [offset, length] = [slot * PAGE_SIZE, count * PAGE_SIZE];
    if (random.chance(0.1)) return this.compare(offset, await client.read(offset, length));
    if (random.chance(0.01)) return client.flush();
    const isTrim = random.chance(0.12);
    const change = { offset, isTrim, bytes: isTrim ? Buffer.alloc(length) : this.makeFolio(count, random) };
    this.inFlight.add(change);
    try {
      await (isTrim ? client.trim(offset, length) : client.write(offset, change.bytes));
      change.bytes.copy(this.mirror, offset);
      this.acknowledgedCount++;
    } catch (error) {
      if (isTrim || error.code !== 'ENOSPC') throw error;
    }
    this.inFlight.delete(change);
  }

  /** One page in five is a duplicate or same-filled. The others get a stamp that no other page has. */
  private makeFolio(count, random) {
    const bytes = Buffer.allocUnsafe(count * PAGE_SIZE);
    for (let offset = 0; offset < bytes.length; offset += PAGE_SIZE) {
      const start = random.below(TEMPLATE_COUNT) * PAGE_SIZE;
      TEMPLATES.copy(bytes, offset, start, start + PAGE_SIZE);
      if (random.chance(0.8)) bytes.writeUInt32LE(this.nextStamp++, offset);
    }
    return bytes;
  }

  private compare(offset, found) {
    for (let start = 0; start < found.length; start += PAGE_SIZE) {
      const at = offset + start;
      if (found.compare(this.mirror, at, at + PAGE_SIZE, start, start + PAGE_SIZE) === 0) continue;
      const stamps = `starts with ${found.readUInt32LE(start)}, and ${this.mirror.readUInt32LE(at)} was acknowledged`;
      const change = [...this.inFlight].find((one) => one.offset <= at && at < one.offset + one.bytes.length);
      const doubt = change ? `; a change of ${change.bytes.length / PAGE_SIZE} pages was in flight there` : '';
      throw new WrongPage(`Page ${at / PAGE_SIZE} of ${this.name} is wrong. It ${stamps}${doubt}`);
    }
  }
}

class WrongPage extends Error {}
