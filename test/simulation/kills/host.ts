import { builtInDrivers, fixed } from '#drivers';
import { PAGE_SIZE, PretendMemory } from '#system';
import { Zswap, type Device, type PoolSettings } from '#zswap';
import { audit } from '../audit.js';
import { simulatedLanes } from '../faulty-parts.js';
import { ImageMedium } from '../image-medium.js';
import { memoryFiles } from '../memory-files.js';
import { PackedMedium } from '../packed-medium.js';
import { ENCRYPTION, isSamePage, pickPage, ZERO_PAGE } from '../palette.js';
import { CALM, World } from '../world.js';

export const SLOT_COUNT = 48;
export const CGROUP_PATHS = ['/', '/a', '/a/x', '/b'];

/** A request that may or may not have taken effect. A trim may have in part. */
interface Change {
  readonly firstSlot: number;
  readonly pages: readonly Uint8Array[];
  readonly isWholeOrNothing: boolean;
}

export interface Guest {
  readonly name: string;
  readonly medium: PackedMedium | ImageMedium | undefined;
  /** What was acknowledged. */
  readonly pages: Uint8Array[];
  change?: Change;
  device: Device;
}

/** One process with three devices, and all that would outlast it. */
export class Host {
  cache!: Zswap;

  private constructor(
    readonly world: World,
    readonly memory: PretendMemory,
    private readonly disk: Map<string, { bytes: Buffer }>,
    readonly clients: Guest[],
    /** Once a start has had the key, all later ones have it. */
    public hasKey = false,
  ) {}

  static fresh(world: World): Host {
    const image = new ImageMedium(world);
    const guests = [new PackedMedium(world), image, undefined].map((medium, index) => {
      const pages = Array.from({ length: SLOT_COUNT }, () => (medium === image ? pickPage(world.random) : ZERO_PAGE));
      return { name: ['packed', 'image', 'ram'][index], medium, pages } as Guest;
    });
    guests[1].pages.forEach((page, slot) => image.disk.set(slot, page));
    return new Host(world, new PretendMemory(), new Map(), guests);
  }

  /** What a kill would leave now, ready to be started. This process goes on. */
  copy(seed: number): Host {
    const world = new World(seed, this.world.reached);
    const disk = new Map([...this.disk].map(([path, { bytes }]) => [path, { bytes }]));
    const guests = this.clients.map((guest) => ({
      ...guest,
      medium: guest.medium?.copyTo(world),
      pages: [...guest.pages],
    }));
    return new Host(world, this.memory.copy(), disk, guests, this.hasKey);
  }

  pickPoolSettings(): PoolSettings & Required<Pick<PoolSettings, 'driver'>> {
    const { random } = this.world;
    const driver = random.pick([...builtInDrivers, builtInDrivers[0]]);
    return {
      driver,
      driverOptions: driver === fixed && random.chance(0.5) ? { blockSize: 512 } : {},
      maxBytes: random.pick([0, 32, 128, 1024, 1024]) * PAGE_SIZE,
      dedup: random.pick([false, true, 'global'] as const),
      recompression: { codecs: [{ algo: 'zstd', level: 1 }], idleSeconds: 3, groupPages: random.pick([1, 4, 12]) },
    };
  }

  async start(): Promise<void> {
    const { world, memory, clients } = this;
    const environment = {
      clock: world,
      files: memoryFiles(world, this.disk),
      lanes: simulatedLanes(world),
      createStore: (_, { deviceName }) => clients.find(({ name }) => name === deviceName)?.medium,
      sharedMemory: memory,
    };
    const log = (_: string, message: string) => {
      if (!/injected|works again/.test(message)) world.fail(new Error(`The log says: ${message}`));
    };
    this.hasKey ||= world.random.chance(0.2);
    const encryption = this.hasKey ? ENCRYPTION : undefined;
    this.cache = new Zswap({ ...this.pickPoolSettings(), encryption, otherDrivers: builtInDrivers, environment, log });
    this.cache.core.trainer.minPages = 8;
    for (const path of CGROUP_PATHS) this.cache.setCgroup(path);
    for (const guest of clients) {
      const { name, medium } = guest;
      const backing = medium && { type: medium.type, path: name };
      const options = { name, sizeBytes: SLOT_COUNT * PAGE_SIZE, backing, stateFile: `/state/${name}` };
      guest.device = await world.finish(this.cache.createDevice(options));
    }
  }

  /** Reads every slot. A change that was under way is settled by what is found. */
  async verify(): Promise<void> {
    const { world } = this;
    world.weather = CALM;
    audit(this);
    for (const guest of this.clients) {
      const bytes = Buffer.alloc(SLOT_COUNT * PAGE_SIZE);
      await world.finish(guest.device.load(0, bytes));
      const has = (slot: number, page: Uint8Array) =>
        isSamePage(bytes.subarray(slot * PAGE_SIZE, (slot + 1) * PAGE_SIZE), page);
      const { firstSlot, pages, isWholeOrNothing } = guest.change ?? { firstSlot: 0, pages: [] };
      const isApplied = pages.map((page, index) => has(firstSlot + index, page));
      pages.forEach((page, index) => {
        if (isWholeOrNothing ? isApplied.every(Boolean) : isApplied[index]) guest.pages[firstSlot + index] = page;
      });
      guest.change = undefined;
      guest.pages.forEach((page, slot) =>
        world.check(has(slot, page), `Page ${slot} of ${guest.name} has wrong bytes`),
      );
    }
    const { device, medium, pages } = this.clients[1];
    await world.finish(device.flush());
    const isFlushed = pages.every((page, slot) => isSamePage((medium as ImageMedium).pageAt(slot), page));
    world.check(isFlushed, 'A flush does not bring the image up to date');
  }
}
