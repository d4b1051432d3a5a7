import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import { Injectable, type OnModuleDestroy, type OnModuleInit } from '@nestjs/common';
import { libc } from '#system';
import { Zswap } from '#zswap';
import { residentBytes } from '../shared-memory/footprint.js';

const CHECK_MS = 500;
/** The process's own memory must have grown by this much to be worth a collection. */
const WORTHWHILE_BYTES = 8 * 2 ** 20;
/** An event loop that is busy for less than this share of the time counts as quiet. */
const QUIET_UTILIZATION = 0.05;

const mallocTrim = libc?.bindIfPresent<{ async(padBytes: number, done: () => void): void }>('int malloc_trim(size_t)');

/** glibc keeps freed memory until it is asked. This asks on another thread. */
function trimMalloc(): Promise<void> {
  return new Promise((resolve) => (mallocTrim ? mallocTrim.async(0, () => resolve()) : resolve()));
}

/**
 * Gives back what a burst of work left behind, such as request bodies and writeback batches. Left alone, V8 would not
 * collect them for as long as the daemon stays idle. A full collection stalls requests, so it waits for a quiet moment.
 */
@Injectable()
export class Housekeeper implements OnModuleInit, OnModuleDestroy {
  private collect: (() => void) | undefined;
  private timer: NodeJS.Timeout | undefined;
  private lastUtilization = performance.eventLoopUtilization();
  private lastResidentBytes = 0;
  private tidyOverheadBytes = 0;

  constructor(private readonly cache: Zswap) {}

  async onModuleInit(): Promise<void> {
    await this.tidy();
    this.timer = setInterval(() => void this.check(), CHECK_MS).unref();
  }

  onModuleDestroy(): void {
    clearInterval(this.timer);
  }

  private async tidy(): Promise<void> {
    setFlagsFromString('--expose-gc');
    this.collect ??= runInNewContext('gc') as () => void;
    // Buffers that one collection finds dead are freed in the background; the next one waits for that.
    this.collect();
    this.collect();
    this.tidyOverheadBytes = Infinity;
    await trimMalloc();
    this.tidyOverheadBytes = this.overheadBytes;
  }

  private get overheadBytes(): number {
    const { poolBytes, metadataBytes } = this.cache.stats();
    return residentBytes(this.cache) - poolBytes - metadataBytes;
  }

  private async check(): Promise<void> {
    const { utilization } = performance.eventLoopUtilization(this.lastUtilization);
    this.lastUtilization = performance.eventLoopUtilization();
    const touchedBytes = process.memoryUsage.rss();
    if (Math.abs(touchedBytes - this.lastResidentBytes) < WORTHWHILE_BYTES / 4) return;
    if (utilization > QUIET_UTILIZATION) return trimMalloc();
    this.lastResidentBytes = touchedBytes;
    const { overheadBytes } = this;
    if (overheadBytes > this.tidyOverheadBytes + WORTHWHILE_BYTES) await this.tidy();
    else this.tidyOverheadBytes = Math.min(this.tidyOverheadBytes, overheadBytes);
  }
}
