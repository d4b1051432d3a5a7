import { constants } from 'node:os';
import { loadLibrary, PAGE_SIZE } from '#system';
import type { Server } from '../support/servers.js';
import { percentile } from '../support/workbench.js';
import { ExpectedPages, type SwapRequest, type Trace } from './trace.js';

type Handle = unknown;
type Transfer = (handle: Handle, bytes: Buffer, length: number, offset: number, flags: number) => number;

const library = loadLibrary('libnbd.so.0');
const libnbd = library && {
  create: library.bind<() => Handle>('void *nbd_create()'),
  connect: library.bind<(handle: Handle, uri: string) => number>('int nbd_connect_uri(void *, const char *)'),
  read: library.bind<Transfer>('int nbd_pread(void *, void *, size_t, uint64_t, uint32_t)'),
  write: library.bind<Transfer>('int nbd_pwrite(void *, const void *, size_t, uint64_t, uint32_t)'),
  trim: library.bind<(handle: Handle, length: number, offset: number, flags: number) => number>(
    'int nbd_trim(void *, uint64_t, uint64_t, uint32_t)',
  ),
  close: library.bind<(handle: Handle) => void>('void nbd_close(void *)'),
  error: library.bind<() => string>('const char *nbd_get_error()'),
  errno: library.bind<() => number>('int nbd_get_errno()'),
};

/** The median and the 99th and 99.9th percentiles, in microseconds. */
export type Latencies = readonly [p50: number, p99: number, p999: number];

export interface Replayed {
  readonly seconds: number;
  /** The server's. */
  readonly cpuSeconds: number;
  readonly reads: Latencies;
  readonly writes: Latencies;
  readonly failedWrites: number;
}

/** One connection of libnbd's. It sends one request at a time, and checks every byte that it reads. */
export class Replayer {
  readonly expected = new ExpectedPages();
  private readonly nbd = libnbd ?? missingLibrary();
  private readonly handle = this.nbd.create();
  private readonly target = Buffer.alloc(2 ** 25);
  private readonly microseconds = { W: [] as number[], R: [] as number[], T: [] as number[] };
  private failedWrites = 0;

  constructor(private readonly server: Server) {
    if (this.nbd.connect(this.handle, server.uri()) < 0) throw new Error(this.nbd.error());
  }

  /** Without the trace's pauses. */
  replay({ requests }: Trace): Replayed {
    const [startMs, cpuBefore] = [performance.now(), this.server.cpuSeconds];
    for (const request of requests) this.send(request);
    const [seconds, cpuSeconds] = [(performance.now() - startMs) / 1000, this.server.cpuSeconds - cpuBefore];
    const [reads, writes] = [this.microseconds.R, this.microseconds.W].map((times): Latencies => [
      percentile(times, 0.5),
      percentile(times, 0.99),
      percentile(times, 0.999),
    ]);
    return { seconds, cpuSeconds, reads, writes, failedWrites: this.failedWrites };
  }

  /** Checks the pages that the guest never read back too, and disconnects. */
  finish(): void {
    const { slots } = this.expected;
    for (let first = 0, end = 1; first < slots.length; first = end++) {
      while (end - first < 64 && slots[end] === slots[end - 1] + 1) end++;
      this.send({ kind: 'R', offset: slots[first] * PAGE_SIZE, length: (end - first) * PAGE_SIZE, data: this.target });
    }
    this.nbd.close(this.handle);
  }

  private send(request: SwapRequest): void {
    const { nbd, handle, target } = this;
    const { kind, offset, length, data } = request;
    const startMs = performance.now();
    let status: number;
    if (kind === 'R') status = nbd.read(handle, target, length, offset, 0);
    else if (kind === 'W') status = nbd.write(handle, data, length, offset, 0);
    else status = nbd.trim(handle, length, offset, 0);
    this.microseconds[kind].push((performance.now() - startMs) * 1000);

    // A refused write must leave the old pages as they were.
    if (status < 0 && kind === 'W' && nbd.errno() === constants.errno.ENOSPC) this.failedWrites++;
    else if (status < 0) throw new Error(`At byte ${offset}: ${nbd.error()}`);
    else if (kind === 'R') this.expected.check(offset, target.subarray(0, length));
    else this.expected.apply(request);
  }
}

function missingLibrary(): never {
  throw new Error("This needs Debian's libnbd0, and native calls");
}
