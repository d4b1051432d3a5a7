//   unavailable --open--> whole or lost --close or destroy--> closed
//
// A reset makes an unavailable or lost device whole and empty.
import { messageOf, Mutex, PAGE_SIZE, type Clock } from '#system';
import { HUNG_MS, SYNC_PATIENCE_MS } from '../devices/backing-health.js';
import type { DeviceParts, OpenDevices } from '../devices/device-parts.js';
import type { Folios } from '../devices/folios.js';
import { ZswapError } from '../errors.js';
import type { Log } from '../log.js';
import type { Jobs } from '../policy/jobs.js';
import type { Closer } from './closer.js';
import type { Keeper } from './keeper.js';
import type { Opener } from './opener.js';
import type { SavingRoom } from './saving-room.js';
import type { StateFile } from './state-file.js';

const RETRY_MS = 2000;

/** Runs a task while no request is under way. */
export type Alone = <T>(task: () => Promise<T>) => Promise<T>;

/** Takes a device through its states. No step waits for ever on a backing store that hangs. */
export class Lifecycle {
  state: 'unavailable' | 'whole' | 'lost' = 'unavailable';
  isClosed = false;

  /** Why the device is unavailable. */
  private cause = 'It is being opened';
  private opening: Promise<void> | undefined;
  private triedAtMs = -Infinity;
  /** An image that is made longer late, after a hang, must not cut short what came after it. */
  private readonly growths = new Mutex();

  constructor(
    private readonly device: DeviceParts,
    private readonly stateFile: StateFile | undefined,
    private readonly opener: Opener,
    private readonly closer: Closer,
    private readonly keeper: Keeper | undefined,
    private readonly folios: Folios,
    private readonly alone: Alone,
    private readonly room: SavingRoom,
    private readonly openDevices: OpenDevices,
    private readonly clock: Clock,
    private readonly log: Log,
  ) {
    device.slots.savedCopy = stateFile;
  }

  get problem(): string | undefined {
    const { device, stateFile } = this;
    if (this.state === 'unavailable') return `Device ${device.name} is unavailable. ${this.cause}`;
    if (this.state === 'lost')
      return `Device ${device.name} lost its pages in a crash, and refuses clients until it is reset`;
    const problems = [device.health.problem, stateFile && this.room.problemOf(device, stateFile)];
    return problems.filter((problem) => problem !== undefined).join('. ') || undefined;
  }

  /** Loading a damaged file again and again would cost the other devices too much, so only a person retries that. */
  private get isRetryDue(): boolean {
    if (this.state !== 'unavailable' || this.isClosed || this.opening || this.opener.stage === 'loading') return false;
    return this.clock.nowMs() - this.triedAtMs >= RETRY_MS;
  }

  /** Throws if the device cannot be opened. */
  open(): Promise<void> {
    return this.exclusively(() => this.openNow());
  }

  /** Like `open`, but a failure only becomes the device's problem. If the store hangs, the try goes on in the background. */
  async tryToOpen(): Promise<void> {
    this.opening ??= this.alone(() => this.openNow())
      .catch((error: unknown) => this.noteCause(messageOf(error)))
      .finally(() => {
        this.opening = undefined;
        this.triedAtMs = this.clock.nowMs();
      });
    if (await this.device.health.hangsDuring(this.opening))
      this.noteCause('Its backing store has left a request unanswered');
  }

  /** Drops every page. */
  reset(): Promise<void> {
    const { slots, usage } = this.device;
    const empty = async (): Promise<void> => {
      await this.folios.invalidate(0, slots.count);
      await this.device.link?.flush();
      await this.opener.save();
      usage.peakBytes = usage.hugePagesSince = 0;
    };
    return this.exclusively(async () => {
      await (this.state === 'unavailable' ? this.opener.openAfresh(empty) : empty());
      await this.enter('whole');
    });
  }

  /** Requests go on meanwhile. If this throws, the device has its old size. */
  async grow(slotCount: number): Promise<void> {
    const { name, slots, health } = this.device;
    let isGivenUp = false;
    const growing = this.growths.run(async () => {
      if (slotCount < slots.count) {
        const sizes = `from ${slots.count * PAGE_SIZE} to ${slotCount * PAGE_SIZE} bytes`;
        throw new ZswapError('invalid_argument', `Device ${name} cannot shrink ${sizes}`);
      }
      if (slotCount === slots.count || isGivenUp) return;
      const image = this.device.link?.image;
      if (image && this.state === 'unavailable')
        throw new ZswapError('unavailable', `Device ${name} cannot grow while its image is being opened`);
      const inheritedRuns = await image?.extend(slotCount).catch((cause: unknown) => {
        throw new ZswapError('backing_failed', `Device ${name} cannot grow: ${messageOf(cause)}`, { cause });
      });
      if (this.isClosed) throw new ZswapError('closed', `Device ${name} is closed`);
      if (!isGivenUp) slots.grow(slotCount, inheritedRuns ?? []);
    });
    if (!(await health.hangsDuring(growing))) return growing;
    isGivenUp = true;
    throw new ZswapError('backing_failed', `Device ${name} cannot grow: its image has left a request unanswered`);
  }

  /** Takes no more requests, and resolves when those under way and the writeback have ended. */
  drain(): Promise<void> {
    this.isClosed = true;
    // Without a state file, an image that is given up on loses the pages that it lacks.
    const patienceMs = this.device.link?.image && !this.stateFile ? SYNC_PATIENCE_MS : HUNG_MS;
    return this.device.health.outlast(
      this.alone(async () => this.device.link?.stop()),
      patienceMs,
    );
  }

  /** To be called after `drain`. */
  async close(staysInMemory: boolean): Promise<void> {
    if (this.state !== 'unavailable') await this.closer.close(this.state === 'whole', staysInMemory);
  }

  /** Whether the next process would find every page in shared memory. */
  get isInSharedMemory(): boolean {
    return this.keeper?.keepsPages ?? false;
  }

  /** The work of each second. */
  tick(jobs: Jobs): void {
    if (this.isRetryDue) jobs.start(this, () => this.tryToOpen());
    if (!this.isClosed) this.keeper?.refresh();
  }

  /** Deletes all that the device has, except an image. If that cannot be flushed, this throws and the device stays. */
  async destroy(onGone: () => void): Promise<void> {
    const { device } = this;
    this.isClosed = true;
    await this.exclusively(async () => {
      await device.link?.flush()?.catch((error: unknown) => {
        this.isClosed = false;
        throw error;
      });
      onGone();
      this.openDevices.delete(device.usage);
      this.room.delete(device);
      try {
        await device.link?.stop();
        this.keeper?.withdraw();
        await this.stateFile?.remove();
        await (this.state === 'unavailable' ? this.opener.discardStore() : device.link?.close(true));
      } finally {
        await device.slots.abandon();
        this.keeper?.end();
      }
    });
  }

  private exclusively(task: () => Promise<void>): Promise<void> {
    return this.device.health.outlast(this.alone(task), SYNC_PATIENCE_MS);
  }

  private async openNow(): Promise<void> {
    if (this.state !== 'unavailable' || this.isClosed) return;
    await this.enter((await this.opener.open()) ? 'whole' : 'lost');
    if (this.triedAtMs > -Infinity) this.log('info', `Device ${this.device.name} has been opened`);
  }

  private async enter(state: 'whole' | 'lost'): Promise<void> {
    const { device, stateFile } = this;
    if (state === 'whole' && this.state !== 'whole') await this.opener.announce();
    if (stateFile) await this.room.add(device, stateFile);
    this.openDevices.set(device.usage, device);
    device.link?.start();
    this.state = state;
  }

  private noteCause(cause: string): void {
    if (cause === this.cause) return;
    this.cause = cause;
    this.log('error', this.problem as string);
  }
}
