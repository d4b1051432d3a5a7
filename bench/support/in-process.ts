import { SeededRandom } from '#system';
import { PAGE_SIZE, Zswap, type Device, type ZswapOptions } from '#zswap';
import type { Corpus } from './workbench.js';

/** The library, with a device in RAM that is as large as the corpus. */
export class InProcess {
  readonly pageCount: number;
  readonly random = new SeededRandom(1);
  private readonly target = Buffer.alloc(PAGE_SIZE);

  private constructor(
    private readonly corpus: Corpus,
    readonly cache: Zswap,
    readonly device: Device,
  ) {
    this.pageCount = corpus.bytes.length / PAGE_SIZE;
  }

  static async filled(corpus: Corpus, options: ZswapOptions): Promise<InProcess> {
    const cache = new Zswap({ maxBytes: Infinity, recompression: { automatic: false }, ...options });
    const bench = new InProcess(
      corpus,
      cache,
      await cache.createDevice({ name: 'bench', sizeBytes: corpus.bytes.length }),
    );
    for (let slot = 0; slot < bench.pageCount; slot++) bench.store(slot);
    return bench;
  }

  page(index: number): Buffer {
    return this.corpus.bytes.subarray(index * PAGE_SIZE, (index + 1) * PAGE_SIZE);
  }

  store(slot: number, page = this.page(slot)): void {
    if (this.device.store(slot, page) !== undefined) throw new Error(`Page ${slot} was refused`);
  }

  /** The microseconds that each of `count` stores of random pages takes. */
  timeStores(count: number): number[] {
    return this.time(
      count,
      (slot, page) => this.store(slot, page),
      () => true,
    );
  }

  /** Likewise for loads, whose bytes are checked outside the time. */
  timeLoads(count: number): number[] {
    return this.time(
      count,
      (slot) => void this.device.load(slot, this.target),
      (page) => page.equals(this.target),
    );
  }

  private time(
    count: number,
    work: (slot: number, page: Buffer) => void,
    isRight: (page: Buffer) => boolean,
  ): number[] {
    return Array.from({ length: count }, () => {
      const slot = this.random.below(this.pageCount);
      const page = this.page(slot);
      const startMs = performance.now();
      work(slot, page);
      const microseconds = (performance.now() - startMs) * 1000;
      if (!isRight(page)) throw new Error(`Page ${slot} came back changed`);
      return microseconds;
    });
  }
}
