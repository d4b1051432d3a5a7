import type { Clock, SpareMemory } from '#system';
import type { Log } from '../log.js';
import type { PoolSet } from '../pools/pool-set.js';

const MIB = 2 ** 20;
/** `auto` keeps a share of the host or the cgroup free, within bounds. A small one cannot spare even the lower bound. */
const AUTO = { share: 0.05, minBytes: 96 * MIB, maxBytes: 1024 * MIB, maxShare: 0.25 };
/** The part of that which the pool never takes. A flood that goes to a backing store needs about as much for buffers. */
const LAST_RESERVE = { share: 0.75, maxBytes: 64 * MIB };
/** A reading holds this long, unless the pools grow. */
const FRESH_MS = 100;
/** Relief ends a shortage for a moment at a time, so it counts as over only after this long. */
const CALM_MS = 60_000;

/** How much memory the pool leaves to others. 0 turns the shrinker off. */
export type KeepFree = number | 'auto';

/** Works out how large the pools may be, from the memory that the host and this process's cgroups have left. */
export class Shrinker {
  keepFreeBytes: KeepFree = 'auto';
  /** Above this, the pools take memory that is to stay free. Background work shrinks them, but stores go on. */
  ceilingBytes = Infinity;
  /** Above this, the OOM killer would be next. The pools are then full. */
  brinkBytes = Infinity;
  /** The process grows along with its pools, so a reading is out of date when they reach this size. */
  nextLookBytes = Infinity;
  /** Who is short of memory, or was within the last minute. */
  shortage: string | null = null;

  private lastLookMs = -Infinity;
  private lastShortMs = -Infinity;

  constructor(
    private readonly pools: PoolSet,
    private readonly readSpareMemory: () => readonly SpareMemory[],
    private readonly clock: Clock,
    private readonly log: Log,
  ) {}

  change(keepFreeBytes: KeepFree): void {
    if (keepFreeBytes === this.keepFreeBytes) return;
    this.keepFreeBytes = keepFreeBytes;
    this.lastLookMs = this.lastShortMs = -Infinity;
  }

  /** Brings the figures up to date. */
  look(): void {
    const { usedBytes, totalBytes } = this.pools;
    const nowMs = this.clock.nowMs();
    if (nowMs - this.lastLookMs < FRESH_MS && totalBytes < this.nextLookBytes) return;
    this.lastLookMs = nowMs;
    this.nextLookBytes = totalBytes + MIB;
    const spares = this.tryToRead();
    if (!spares) return;

    const roomIn = (spare: SpareMemory): number => spare.availableBytes - this.reserveOf(spare);
    const lastRoomIn = (spare: SpareMemory): number =>
      spare.survivableBytes - Math.min(LAST_RESERVE.maxBytes, Math.floor(this.reserveOf(spare) * LAST_RESERVE.share));
    const roomBytes = Math.min(...spares.map(roomIn));
    this.ceilingBytes = Math.max(0, usedBytes + roomBytes);
    this.brinkBytes = Math.max(0, usedBytes + Math.min(...spares.map(lastRoomIn)));
    this.nextLookBytes += Math.max(0, roomBytes / 4);
    const tightest = spares.find((spare) => roomIn(spare) === roomBytes);
    if (tightest && roomBytes < 0) this.noteShortage(tightest, nowMs);
    else this.noteCalm(nowMs);
  }

  /** A process with no descriptor to spare goes by its last reading, and the store that asked goes on. */
  private tryToRead(): readonly SpareMemory[] | undefined {
    try {
      return this.keepFreeBytes === 0 ? [] : this.readSpareMemory();
    } catch {
      return undefined;
    }
  }

  private reserveOf({ totalBytes }: SpareMemory): number {
    if (this.keepFreeBytes !== 'auto') return this.keepFreeBytes;
    const wantedBytes = Math.max(AUTO.minBytes, totalBytes * AUTO.share);
    return Math.floor(Math.min(wantedBytes, AUTO.maxBytes, totalBytes * AUTO.maxShare));
  }

  private noteShortage(spare: SpareMemory, nowMs: number): void {
    const isNew = this.shortage === null;
    const owner = spare.cgroup === undefined ? 'The host' : `The cgroup ${spare.cgroup}`;
    this.shortage = `${owner} is short of memory, so the pool shrinks to keep ${Math.ceil(this.reserveOf(spare) / MIB)} MiB free`;
    this.lastShortMs = nowMs;
    if (isNew) this.log('warn', this.shortage);
  }

  private noteCalm(nowMs: number): void {
    if (this.shortage === null || nowMs - this.lastShortMs < CALM_MS) return;
    this.shortage = null;
    this.log('info', 'Memory is no longer short');
  }
}
