import { once } from 'node:events';
import { existsSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect } from '@jest/globals';
import { PAGE_SIZE, SeededRandom } from '#system';
import { Daemon, scratchFolder, until } from '../support/daemon.js';
import { MirroredDevice } from './mirrored-device.js';

export const KILL_MOMENTS = [
  ...['load', 'writeback', 'recompression', 'compaction', 'change of driver'],
  ...['recovery', 'shutdown', 'start-up'],
];
export const DRIVERS = ['zsmalloc', 'xvmalloc', 'kvec', 'tlsf', 'fixed'];

const LOCAL_DEVICES = [
  { name: 'swap', backing: { type: 'swapfile' } },
  { name: 'disk', backing: { type: 'image', path: 'disk.raw' } },
  { name: 'ram' },
];

/** Kills a busy daemon that has shared memory, again and again, and checks each time that nothing is lost. */
export class KillRig {
  killCount = 0;
  /** Kills that came while the work that they were aimed at was under way. */
  readonly hits = Object.fromEntries(KILL_MOMENTS.map((moment) => [moment, 0]));
  /** How many starts after a kill found each kind of page, and pages of each driver. */
  readonly found = Object.fromEntries(['backed', 'grouped', 'shared', 'draining', ...DRIVERS].map((kind) => [kind, 0]));

  private readonly folder = scratchFolder();
  private readonly config;
  private readonly devices: MirroredDevice[];
  private readonly random: SeededRandom;
  private daemon: Daemon;
  /** What the daemons have logged since the last check that passed. */
  private earlierOutput = '';
  private roundCount = 0;
  /** As last seen, so that kills fall within them on any machine. */
  private openingMs = 50;
  private stoppingMs = 50;

  constructor(seed: number, devices: { name: string; backing?: object }[] = LOCAL_DEVICES) {
    this.random = new SeededRandom(seed);
    this.devices = devices.map(({ name }) => new MirroredDevice(name));
    this.config = {
      // Named, since `auto` would go on without shared memory where there is little room.
      sharedMemory: '/dev/shm',
      pool: { maxSize: `${devices.length * 1536}K`, dedup: true, recompression: { idleAge: 0 } },
      devices: devices.map((device) => ({ ...device, size: MirroredDevice.sizeBytes })),
    };
  }

  /** Comes before the first round. */
  addKey() {
    const keyFile = join(this.folder, 'key');
    writeFileSync(keyFile, this.random.fill(Buffer.alloc(32)).toString('hex'), { mode: 0o600 });
    this.config.encryption = { keyFile };
  }

  get summary() {
    const sum = (figure) => this.devices.reduce((total, device) => total + figure(device), 0);
    return {
      kills: this.killCount,
      acknowledged: sum((device) => device.acknowledgedCount),
      unansweredApplied: sum((device) => device.unanswered.applied),
      unansweredDropped: sum((device) => device.unanswered.dropped),
      hits: this.hits,
      found: this.found,
    };
  }

  /** Loads the daemon, kills it at that moment, starts it again and reads every page. */
  async round(moment) {
    try {
      if (!this.daemon) await this.start();
      await this.changePool();
      let isEnding = false;
      const loads = this.devices.map((device) => device.load(this.daemon.nbd, this.random.uint32(), () => isEnding));
      // By count and not by time, or a busy machine would kill a daemon that has done nothing yet.
      const goals = this.devices.map(({ acknowledgedCount }) => acknowledgedCount + this.random.between(20, 200));
      const isDue = () => this.devices.every(({ acknowledgedCount }, index) => acknowledgedCount >= goals[index]);
      const killing = until(isDue, 300_000).then(() => {
        isEnding = true;
        return this.killDuring(moment);
      });
      const [isHit] = await Promise.all([killing, ...loads]);
      if (isHit) this.hits[moment]++;
      await this.start();
      await this.check();
    } catch (cause) {
      const log = this.earlierOutput + this.daemon.output;
      throw new Error(`Round ${this.roundCount} (${moment}): ${cause.message}\n${log}`, { cause });
    }
  }

  /** Throws if the kills have leaked objects, or if a clean stop leaves shared memory behind. */
  async finish() {
    const { daemon } = this;
    for (const { name } of this.devices)
      await daemon.call('DELETE', `/v1/devices/${name}/pages/0?count=${MirroredDevice.sizeBytes / PAGE_SIZE}`);
    expect(await daemon.stats()).toMatchObject({ storedPages: 0, backingPages: 0, compressedBytes: 0 });
    expect(existsSync(daemon.sharedFolder)).toBe(true);
    expect(await daemon.stop()).toBe(0);
    expect(existsSync(daemon.sharedFolder)).toBe(false);
  }

  /** Resolves to whether the kill came in time. */
  private async killDuring(moment) {
    const each = (command) =>
      this.config.devices
        .filter(({ backing }) => backing || command !== 'writeback')
        .map(({ name }) => this.daemon.call('POST', `/v1/devices/${name}/${command}`));
    switch (moment) {
      case 'writeback':
        return this.killAmid(() => Promise.all(each('writeback')));
      case 'recompression':
        return this.killAmid(() => Promise.all(each('recompress')));
      case 'compaction':
        return this.killAmid(() => this.daemon.call('POST', '/v1/pool/compact'));
      case 'change of driver':
        return this.killAmid(() => this.changePool(this.random.pick(DRIVERS)));
      case 'recovery':
        await this.kill();
        return this.killOpening();
      case 'shutdown':
        void this.daemon.stop();
        await this.pause(this.stoppingMs);
        return this.kill({ mayHaveStopped: true });
      case 'start-up': {
        const stopMs = performance.now();
        expect(await this.daemon.stop()).toBe(0);
        this.stoppingMs = performance.now() - stopMs;
        return this.killOpening();
      }
      default:
        return this.kill();
    }
  }

  /** Repeats a command, and kills the daemon within a later run of it than the first, which warms it up. */
  private async killAmid(command) {
    const startMs = performance.now();
    await command();
    let isKilled = false;
    const killing = this.pause(performance.now() - startMs).then(() => ((isKilled = true), this.kill()));
    try {
      for (;;) await command();
    } catch (error) {
      if (!isKilled) throw error;
    }
    return killing;
  }

  private async killOpening() {
    await this.launch();
    // Recovery is the first and the shortest part of opening, so early kills are the likelier ones.
    await this.pause(this.random.below(this.openingMs + 1));
    await this.kill();
    return !this.daemon.output.includes('is ready');
  }

  private async kill({ mayHaveStopped = false } = {}) {
    const ending = await this.daemon.stop('SIGKILL');
    if (ending === 0 && mayHaveStopped) return false;
    expect(ending).toBe('SIGKILL');
    this.killCount++;
    return true;
  }

  private pause(mostMs) {
    return sleep(this.random.below(mostMs + 1));
  }

  /** By default each driver has its turn for two rounds. */
  private async changePool(driver = DRIVERS[(this.roundCount++ >> 1) % DRIVERS.length]) {
    const dedup = this.random.pick([true, 'global', 'global', false]);
    await this.daemon.call('PATCH', '/v1/pool', { driver, dedup });
  }

  /** Resolves at the daemon's first line, about what was set over REST, which comes just before it recovers. */
  private async launch() {
    this.earlierOutput += this.daemon?.output ?? '';
    this.daemon = new Daemon(this.config, { folder: this.folder });
    const { stdout, stderr } = this.daemon.process;
    await Promise.race([once(stderr, 'data'), once(stdout, 'data'), this.daemon.exited]);
  }

  private async start() {
    await this.launch();
    const startMs = performance.now();
    await this.daemon.ready();
    this.openingMs = performance.now() - startMs;
  }

  private async check() {
    const { daemon } = this;
    const [stats, { pools }] = [await daemon.stats(), await daemon.call('GET', '/v1/pool')];
    const used = pools.filter(({ objects }) => objects > 0);
    for (const driver of new Set(used.map((pool) => pool.driver))) this.found[driver]++;
    this.found.draining += Number(used.some(({ state }) => state === 'draining'));
    this.found.backed += Number(stats.backingPages > 0);
    this.found.grouped += Number(stats.recompression.groups > 0);
    this.found.shared += Number(stats.dedup.savedPages > 0);

    for (const device of this.devices) await device.verify(daemon.nbd);
    expect(this.earlierOutput + daemon.output).not.toMatch(/"level":"(error|fatal)"/);
    this.earlierOutput = '';
  }
}
