import { SeededRandom } from '#system';
import { connect } from '../../libs/nbd/src/testing/client.js';
import { makePages } from '../support/pages.js';

const PAGE = 4096;
const LANE_SLOTS = 256;
const LANE_COUNT = 3;
const SLOT_COUNT = LANE_COUNT * LANE_SLOTS;
const TEMPLATES = makePages(1, 61);

/** Version 0 is zeros. Any other is unique to its slot. */
function pageOf(slot, version) {
  if (version === 0) return Buffer.alloc(PAGE);
  const offset = ((slot + version) % 61) * PAGE;
  const page = Buffer.from(TEMPLATES.subarray(offset, offset + PAGE));
  page.writeUInt32LE(version, 0);
  page.writeUInt32LE(slot, PAGE - 4);
  return page;
}

/** Writes to one device over NBD, and knows which versions of each page a crash may leave. */
export class WrittenDevice {
  static readonly sizeBytes = SLOT_COUNT * PAGE;
  /** Called as a flush goes out. */
  onFlush = () => undefined;
  /** Requests that were answered, with success or with a refusal. */
  answerCount = 0;

  /** The last acknowledged version, and one that was under way when the connection ended. */
  private latest: number[][];
  /** Of an image: versions that were overwritten, but not yet by anything flushed. */
  private older: number[][];
  private nextVersion = 1;

  constructor(
    readonly name: string,
    readonly isImage: boolean,
  ) {
    this.reset();
  }

  reset() {
    this.latest = Array.from({ length: SLOT_COUNT }, () => [0]);
    this.noteDurable();
  }

  noteDurable() {
    this.older = this.latest.map(() => []);
  }

  /** Writes, trims and flushes until the daemon goes away, which it may only do once `isEnding()`. */
  async write(address, seed, isEnding) {
    const lanes = Array.from({ length: LANE_COUNT }, async (_, lane) => {
      const random = new SeededRandom(seed + lane);
      const client = await connect(address, this.name);
      try {
        for (; ; this.answerCount++) await this.step(client, lane * LANE_SLOTS, random);
      } finally {
        client.destroy();
      }
    });
    const endings = lanes.map((lane) =>
      lane.catch((error) => {
        if (!isEnding() || error.code === 'EIO') throw error;
      }),
    );
    await Promise.all(endings);
  }

  /** Throws unless every page is one that it may be. */
  async verify(address) {
    const client = await connect(address, this.name);
    const bytes = await client.read(0, WrittenDevice.sizeBytes);
    await client.close();
    for (let slot = 0; slot < SLOT_COUNT; slot++) {
      const page = bytes.subarray(slot * PAGE, (slot + 1) * PAGE);
      const [version, allowed] = [page.readUInt32LE(0), [...this.latest[slot], ...this.older[slot]]];
      if (!page.equals(pageOf(slot, version))) throw new Error(`Page ${slot} of ${this.name} was never written so`);
      if (!allowed.includes(version))
        throw new Error(`Page ${slot} of ${this.name} is version ${version}, not ${allowed}`);
      this.latest[slot] = [version];
    }
    this.noteDurable();
  }

  private async step(client, laneStart, random) {
    if (this.isImage && random.chance(0.1)) {
      const flushing = client.flush();
      this.onFlush();
      await flushing;
      for (let slot = laneStart; slot < laneStart + LANE_SLOTS; slot++) this.older[slot] = [];
      return;
    }
    const count = random.pick([1, 1, 4, 16, 64]);
    const first = laneStart + random.below(LANE_SLOTS - count + 1);
    const slots = Array.from({ length: count }, (_, index) => first + index);
    const version = random.chance(0.1) ? 0 : this.nextVersion++;
    const fua = version > 0 && random.chance(0.1);
    for (const slot of slots) this.latest[slot].push(version);
    try {
      if (version === 0) await client.trim(first * PAGE, count * PAGE);
      else await client.write(first * PAGE, Buffer.concat(slots.map((slot) => pageOf(slot, version))), { fua });
    } catch (error) {
      if (error.code !== 'ENOSPC') throw error;
      for (const slot of slots) this.latest[slot].pop();
      return;
    }
    for (const slot of slots) {
      this.older[slot] = this.isImage && !fua ? [...this.older[slot], this.latest[slot][0]] : [];
      this.latest[slot] = [version];
    }
  }
}
