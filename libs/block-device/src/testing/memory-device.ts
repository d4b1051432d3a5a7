import type { BlockDevice, Completion, Extent } from '../block-device.js';
import { WriteOrder } from '../write-order.js';

const PAGE = 4096;

export interface DeviceCall {
  kind: 'read' | 'write' | 'zero' | 'flush';
  offset: number;
  length: number;
  keepAllocated?: boolean;
}

/** A sparse device that records its calls, and can be made slow or faulty. */
export class MemoryDevice implements BlockDevice {
  readonly order = new WriteOrder();
  readonly calls: DeviceCall[] = [];
  /** Runs before each call takes effect. It may throw, or delay the call with a promise. */
  before: (call: DeviceCall) => Completion = () => undefined;
  private readonly pages = new Map<number, Uint8Array>();

  constructor(readonly sizeBytes: number) {}

  /** Delays the matching calls until the returned function is called. */
  hold(matches: (call: DeviceCall) => boolean = () => true): () => void {
    let release = () => {};
    const released = new Promise<void>((resolve) => (release = resolve));
    this.before = (call) => (matches(call) ? released : undefined);
    return release;
  }

  read(offset: number, target: Uint8Array): Completion {
    return this.perform({ kind: 'read', offset, length: target.length }, (index, start, end, done) => {
      const page = this.pages.get(index);
      if (page) target.set(page.subarray(start, end), done);
      else target.fill(0, done, done + end - start);
    });
  }

  write(offset: number, data: Uint8Array): Completion {
    const copy = Buffer.from(data);
    return this.perform({ kind: 'write', offset, length: data.length }, (index, start, end, done) => {
      const page = this.pages.get(index) ?? new Uint8Array(PAGE);
      page.set(copy.subarray(done, done + end - start), start);
      this.pages.set(index, page);
    });
  }

  async writeInTurns(offset: number, data: Uint8Array): Promise<void> {
    // The data is looked at late, as the contract allows.
    await Promise.resolve();
    await this.write(offset, data);
  }

  zero(offset: number, length: number, { keepAllocated = false } = {}): Completion {
    return this.perform({ kind: 'zero', offset, length, keepAllocated }, (index, start, end) => {
      if (end - start === PAGE) this.pages.delete(index);
      else this.pages.get(index)?.fill(0, start, end);
    });
  }

  flush(): Completion {
    return this.perform({ kind: 'flush', offset: 0, length: 0 }, () => {});
  }

  extentAt(offset: number, maxLength: number): Extent {
    return { length: Math.min(maxLength, PAGE - (offset % PAGE)), hole: !this.pages.has(Math.floor(offset / PAGE)) };
  }

  private perform(
    call: DeviceCall,
    onPage: (index: number, start: number, end: number, done: number) => void,
  ): Completion {
    const apply = () => {
      for (let done = 0; done < call.length;) {
        const start = (call.offset + done) % PAGE;
        const end = Math.min(PAGE, start + call.length - done);
        onPage(Math.floor((call.offset + done) / PAGE), start, end, done);
        done += end - start;
      }
    };
    this.calls.push(call);
    const delay = this.before(call);
    if (delay) return delay.then(apply);
    apply();
    return undefined;
  }
}
