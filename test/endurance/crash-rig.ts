import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { SeededRandom } from '#system';
import { connect } from '../../libs/nbd/src/testing/client.js';
import { Daemon, scratchFolder, until } from '../support/daemon.js';
import { WrittenDevice } from './written-device.js';

export const MOMENTS = ['load', 'flush', 'writeback', 'shutdown', 'start-up'] as const;

const size = WrittenDevice.sizeBytes;
const CONFIG = {
  sharedMemory: 'off',
  pool: { maxSize: '3M', recompression: { idleAge: 0 } },
  devices: [
    // The warning about a cgroup that is not listed tells when the daemon begins to open its devices.
    { name: 'disk', size, cgroup: '/unlisted', backing: { type: 'image', path: 'disk.raw' } },
    { name: 'swap', size, backing: { type: 'swapfile' } },
    { name: 'ram', size },
  ],
};

/** Kills a real daemon again and again, and checks after each time what it has left. */
export class CrashRig {
  /** How often a device without an image was whole, or refused its clients, by the moment of the kill. */
  readonly outcomes = Object.fromEntries(MOMENTS.map((moment) => [moment, { kills: 0, whole: 0, refused: 0 }]));

  private readonly folder = scratchFolder();
  private readonly devices = CONFIG.devices.map(({ name }) => new WrittenDevice(name, name === 'disk'));
  private readonly random: SeededRandom;
  private daemon: Daemon;
  /** As last seen, so that kills fall within them on any machine. */
  private openingMs = 50;
  private stoppingMs = 50;

  constructor(seed: number) {
    this.random = new SeededRandom(seed);
  }

  /** A shutdown may end before the kill arrives. That is checked too, but not counted in `kills`. */
  async crash(moment) {
    if (!this.daemon) await this.start();
    let isEnding = false;
    const writing = this.devices.map((device) => device.write(this.daemon.nbd, this.random.uint32(), () => isEnding));
    // By count and not by time, or a busy machine would kill a daemon that has done nothing yet.
    const goals = this.devices.map(({ answerCount }) => answerCount + this.random.between(5, 100));
    const isDue = () => this.devices.every(({ answerCount }, index) => answerCount >= goals[index]);
    const killing = until(isDue, 120_000).then(() => {
      isEnding = true;
      return this.killDuring(moment);
    });
    const [ending] = await Promise.all([killing, ...writing]);
    if (ending !== 'SIGKILL' && ending !== 0)
      throw new Error(`The daemon ended with ${ending}:\n${this.daemon.output}`);
    if (ending === 0 || moment === 'start-up') this.devices[0].noteDurable();

    await this.start();
    const outcome = ending === 0 ? { kills: 0, whole: 0, refused: 0 } : this.outcomes[moment];
    outcome.kills++;
    for (const device of this.devices) {
      const isWhole = await this.check(device, ending === 'SIGKILL' && !device.isImage);
      if (!device.isImage) outcome[isWhole ? 'whole' : 'refused']++;
    }
  }

  private async killDuring(moment) {
    const pause = (mostMs) => sleep(this.random.below(mostMs + 1));
    if (moment === 'flush') {
      await new Promise((resolve) => (this.devices[0].onFlush = resolve));
      await pause(3);
    } else if (moment === 'writeback') {
      for (const name of ['disk', 'swap'])
        this.daemon.call('POST', `/v1/devices/${name}/writeback`).catch(() => undefined);
      await pause(40);
    } else if (moment === 'shutdown') {
      void this.daemon.stop();
      await pause(this.stoppingMs);
    } else if (moment === 'start-up') {
      const stopMs = performance.now();
      if ((await this.daemon.stop()) !== 0) return 'a failed shutdown';
      this.stoppingMs = performance.now() - stopMs;
      await this.launch();
      await pause(this.openingMs);
    }
    return this.daemon.stop('SIGKILL');
  }

  private async launch() {
    this.daemon = new Daemon(CONFIG, { folder: this.folder });
    await Promise.race([once(this.daemon.process.stderr, 'data'), this.daemon.exited]);
  }

  private async start() {
    await this.launch();
    const startMs = performance.now();
    await this.daemon.ready();
    this.openingMs = performance.now() - startMs;
  }

  /** Tells whether the device is whole. One that refuses is reset. */
  private async check(device, mayRefuse) {
    const { daemon } = this;
    const isWhole = (await daemon.device(device.name)).state !== 'lost';
    if (!isWhole) {
      if (!mayRefuse) throw new Error(`Device ${device.name} has lost its pages:\n${daemon.output}`);
      const refusal = await connect(daemon.nbd, device.name).catch(({ message }) => message);
      if (!/lost its pages/.test(refusal)) throw new Error(`Device ${device.name} is lost, and yet takes clients`);
      await daemon.call('POST', `/v1/devices/${device.name}/reset`);
      device.reset();
    }
    await device.verify(daemon.nbd);
    return isWhole;
  }
}
