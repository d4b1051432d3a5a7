import type { BackingStore } from '#backing';
import { builtInDrivers, fixed } from '#drivers';
import { PAGE_SIZE, type Files } from '#system';
import type { AnyDriver } from '#zpool';
import { Zswap, type DeviceOptions, type PoolSettings, type ZswapError } from '#zswap';
import { Kind } from '../../libs/zswap/src/pages/entry-table.js';
import { Client } from './client.js';
import { faultyDriver, simulatedLanes } from './faulty-parts.js';
import { ImageMedium } from './image-medium.js';
import { memoryFiles } from './memory-files.js';
import { PackedMedium } from './packed-medium.js';
import { ENCRYPTION, pickPage } from './palette.js';
import { CALM, type World } from './world.js';

export const CGROUP_PATHS = ['/', '/a', '/a/x', '/a/y', '/b', '/b/z'];

const SECONDARY_CODECS = [
  [{ algo: 'zstd', level: 1 }],
  [{ algo: 'zstd', level: 1 }],
  [
    { algo: 'lz4', level: 1 },
    { algo: 'zstd', level: 2 },
  ],
  [{ algo: 'lz4', level: 1 }],
] as const;

/** A cache with its devices, their media and the state folder, through restarts and crashes. */
export class Machine {
  cache!: Zswap;
  readonly clients: Client[];
  /** How many slots of each device are in use. */
  readonly windowSlots: number;
  /** What the host has for the pool. It has some swap besides. */
  ramBytes = Infinity;

  /** Some worlds have a key from the first start on, and some get one at a later start. */
  hasKey: boolean;

  private readonly files: Files;
  private readonly drivers: AnyDriver[];

  constructor(readonly world: World) {
    const { random } = world;
    this.windowSlots = random.pick([48, 96, 96, 320]);
    this.hasKey = random.chance(0.1);
    this.files = memoryFiles(world);
    const plugin = faultyDriver(world);
    this.drivers = [...builtInDrivers, builtInDrivers[0], plugin, plugin];
    const media = [new PackedMedium(world), new ImageMedium(world), undefined];
    this.clients = media.map((medium, index) => {
      const slotCount = random.pick([this.windowSlots, 2 ** 21, 2 ** 32 - 1]);
      const firstSlot = Math.min(slotCount - this.windowSlots, random.pick([0, 2 ** 20 - 4, 2 ** 31 - 4, Infinity]));
      return new Client(world, ['packed', 'image', 'ram'][index], medium, slotCount, firstSlot);
    });
    this.prepareImage(this.clients[1]);
  }

  pickCgroup(): string {
    return this.world.random.pick(this.cache.core.cgroups.list()).path;
  }

  pickPoolSettings(): Required<Omit<PoolSettings, 'driverOptions' | 'level'>> {
    const { random } = this.world;
    return {
      driver: random.pick(this.drivers),
      compressor: random.chance(0.9) ? 'lz4' : random.pick(['zstd', 'zstd', 'zstd', 'deflate'] as const),
      maxBytes: random.pick([0, 24, 64, 128, 256, 256, 1024, 1024, 1024]) * PAGE_SIZE,
      acceptThresholdPercent: random.pick([0, 50, 90, 90, 100]),
      keepFreeBytes: random.pick([0, 16, 16]) * PAGE_SIZE,
      dedup: random.pick([false, true, 'global'] as const),
      recompression: {
        codecs: random.chance(0.04) ? [{ algo: 'deflate', level: 1 }] : random.pick(SECONDARY_CODECS),
        automatic: random.chance(0.5),
        idleSeconds: random.pick([3, 20]),
        groupPages: random.pick([1, 4, 12, 12]),
      },
    };
  }

  configure(settings: PoolSettings): void {
    const isCramped = settings.driver === fixed && this.world.random.chance(0.5);
    this.cache.configure(isCramped ? { ...settings, driverOptions: { blockSize: 512, blockCount: 200 } } : settings);
    if (this.cache.core.pools.all.length > 1) this.world.reach('pool drains');
    this.world.reach(`driver: ${this.cache.core.pools.current.recipe.driver.type}`);
  }

  /** @param mayHaveLost whether the last run ended without saving every device */
  async start(mayHaveLost: boolean): Promise<void> {
    const { world, files } = this;
    const createStore = (_: unknown, { deviceName }: { deviceName: string }) =>
      this.clients.find(({ name }) => name === deviceName)?.medium as BackingStore;
    const spareMemory = () => {
      const availableBytes = this.ramBytes - (this.cache?.core.pools.totalBytes ?? 0);
      if (availableBytes < 0) world.reach('memory is short');
      return [{ totalBytes: this.ramBytes, availableBytes, survivableBytes: availableBytes + 64 * PAGE_SIZE }];
    };
    const environment = { clock: world, files, lanes: simulatedLanes(world), createStore, spareMemory };
    const log = (_: string, message: string) => this.checkLog(message);
    // A key is most telling when it finds plain records.
    const [packed] = this.clients;
    this.hasKey ||= (packed.medium as PackedMedium).records.size > 0 && world.random.chance(0.7);
    this.cache = new Zswap({
      encryption: this.hasKey ? ENCRYPTION : undefined,
      ...this.pickPoolSettings(),
      instanceId: 'simulation',
      storesMayWait: world.random.chance(0.5),
      environment,
      log,
    });
    this.cache.core.trainer.minPages = 8;
    // Not throttled, so that no message hides another.
    Object.assign(this.cache.core, { logFault: log });
    for (const path of CGROUP_PATHS) if (world.random.chance(0.7)) this.cache.setCgroup(path);
    const opening = Promise.all(this.clients.map((client) => this.open(client, mayHaveLost)));
    await world.finish(opening, () => world.random.chance(0.1) && this.cache.tick());
    if (packed.device.stats().encryption?.plainPages && world.random.chance(0.8)) this.encrypt(packed);
  }

  encrypt(client: Client): void {
    client.command(
      (device) =>
        device.encrypt().catch((error: ZswapError) => {
          // A stop does not wait for all of it.
          if (error.reason === 'closed' && device.lifecycle.isClosed) return { encryptedPages: 0 };
          throw error;
        }),
      ({ encryptedPages }) => this.world.reach('plain records are encrypted', encryptedPages),
    );
  }

  /** Closes in the middle of whatever is under way. */
  async restart(): Promise<void> {
    const { world } = this;
    this.countPaths();
    // A page that the plugin does not give up is saved as damaged, and the model could not tell which.
    world.weather = { ...world.weather, driver: 0 };
    const calledAt = ++world.moment;
    const closing = this.cache.close().catch((error: ZswapError) => error);
    if (world.random.chance(0.3)) {
      await world.advance(world.random.below(60));
      world.reach('crash while closing');
      // An image that hung at the stop has confirmed nothing since its last sync, and a power cut may take that.
      for (const { image, model } of this.clients) {
        if (image && image.lastFaultMoment > calledAt) for (const slot of image.unsyncedSlots()) model.forget(slot);
      }
      return this.crash();
    }
    const failure = await world.finish(closing);
    if (this.clients.some(({ medium }) => medium?.lastFaultMoment === Infinity)) world.reach('stop with a hung store');
    await world.finish(Promise.all(this.clients.map((client) => client.idle())));
    // Nothing that a backing store does may keep a device from being saved.
    world.check(!failure || world.lastFaultMoment > calledAt, `No fault explains this: ${failure?.message}`);
    world.check(this.cache.core.pools.allocator.pageCount === 0, 'A closed cache still holds pages');
    world.reach(failure ? 'saving fails' : 'restart');
    await this.start(failure !== undefined);
  }

  async crash(): Promise<void> {
    this.world.crash();
    for (const client of this.clients) client.crash();
    this.world.reach('crash');
    await this.start(true);
  }

  /** Removes the device while the others work, and makes it again. An image keeps its pages. */
  async replaceDevice(client: Client): Promise<void> {
    const { world } = this;
    const calledAt = ++world.moment;
    const failure = await world.finish(this.cache.removeDevice(client.name).catch((error: ZswapError) => error));
    await world.finish(client.idle());
    if (this.cache.devices().includes(client.device)) {
      return world.check(failure && client.image, `${client.name} could not be removed: ${failure?.message}`);
    }
    world.check(!failure || /unanswered/.test(failure.message), `Removing ${client.name} failed: ${failure?.message}`);
    if (client.image) {
      client.model.flushedAt = Math.max(calledAt, ++world.moment);
      client.checkDurable();
    }
    client.model.startOver(client.image);
    world.reach('device is removed');
    await world.finish(this.open(client, false));
  }

  /** Notes what the cache's own counters have seen. */
  countPaths(): void {
    const { counters, refusals, dedup, recompression, compressedBytes, poolBytes } = this.cache.stats();
    const counts = { ...counters, ...refusals, dedup_hits: dedup.hits, recompressed: recompression.recompressedPages };
    for (const [name, count] of Object.entries(counts)) this.world.reach(`counter: ${name}`, count);
    this.world.record(compressedBytes + poolBytes);
  }

  private async open(client: Client, mayHaveLost: boolean): Promise<void> {
    const { world, files } = this;
    const { name, medium, image, model } = client;
    const options: DeviceOptions = {
      name,
      sizeBytes: client.slotCount * PAGE_SIZE,
      cgroup: world.random.pick(CGROUP_PATHS),
      backing: medium && { type: medium.type, path: name },
      stateFile: `/state/${name}`,
      afterCrash: world.random.pick(['refuse', 'reset'] as const),
    };
    const isSaved = files.existsSync(`/state/${name}`);
    const hasCrashed = !isSaved && files.existsSync(`/state/${name}.live`);
    world.check(mayHaveLost || !hasCrashed, `${name} was closed cleanly, and yet has lost its pages`);
    world.check(isSaved || hasCrashed || image || model.pages.size === 0, `${name} lost its pages without a trace`);
    if (!isSaved) model.startOver(image);
    client.device = await this.createDevice(options);
    const mustRefuse = hasCrashed && !image && options.afterCrash === 'refuse';
    world.check(client.device.hasLostPages === mustRefuse, `${name} should ${mustRefuse ? '' : 'not '}refuse clients`);
    if (isSaved && mayHaveLost && model.pages.size > 0) world.reach('whole after a crash');
    if (!mustRefuse) return;
    world.reach('refusal after a crash');
    while (client.device.hasLostPages) await client.device.reset().catch(() => (world.weather = CALM));
  }

  /** A start that fails must leave everything as it was, so it is tried again. */
  private async createDevice(options: DeviceOptions) {
    const calledAt = ++this.world.moment;
    try {
      return await this.cache.createDevice(options);
    } catch (error) {
      const { message, stack } = error as Error;
      this.world.check(
        this.world.lastFaultMoment > calledAt || message.includes('no room'),
        `No fault explains this: ${stack}`,
      );
      this.world.reach('start fails');
      this.world.weather = CALM;
      this.cache.configure({ driver: builtInDrivers[0] });
      return this.cache.createDevice(options);
    }
  }

  private prepareImage(client: Client): void {
    const image = client.image as ImageMedium;
    for (let index = 0; index < this.windowSlots; index += 2) {
      image.disk.set(client.firstSlot + index, pickPage(this.world.random));
    }
    image.hasChecksum = (slot) => client.device.parts.slots.index.get(slot) !== 0;
    image.isInRam = (slot) => {
      const entry = client.device.parts.slots.index.get(slot);
      return entry === 0 || this.cache.core.entries.kind(entry) !== Kind.backed;
    };
  }

  private checkLog(message: string): void {
    const isBug = message.startsWith('Background work failed') && !/injected|ZswapError/.test(message);
    if (isBug) this.world.fail(new Error(message));
  }
}
