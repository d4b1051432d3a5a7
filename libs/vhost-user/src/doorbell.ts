import { closeSync, readlinkSync } from 'node:fs';
import { callFailure, watchDescriptor, type DescriptorWatch } from '#system';
import { ProtocolViolation } from './protocol.js';
import { Fcntl, fcntl, read, write } from './system-calls.js';

const O_NONBLOCK = 0o4000;
const ONE = new BigUint64Array([1n]);
const sink = new Uint8Array(512);

/** A descriptor through which one side wakes the other: an eventfd, or with user-mode Linux a socket or a pipe. */
export class Doorbell {
  private watch: DescriptorWatch | undefined;

  /** Takes the descriptor over, also if it throws. */
  constructor(private readonly descriptor: number) {
    // Other files cannot be watched, and a write to one could wait for a disk.
    if (!/^(anon_inode:\[eventfd\]|(pipe|socket):\[\d+\])$/.test(readlinkSync(`/proc/self/fd/${descriptor}`))) {
      closeSync(descriptor);
      throw new ProtocolViolation('a descriptor for notifications is not an eventfd, a pipe or a socket');
    }
    fcntl(descriptor, Fcntl.setFlags, fcntl(descriptor, Fcntl.getFlags, 0) | O_NONBLOCK);
  }

  /** A failure means that the bell is full of earlier rings, or that nobody listens any more. */
  ring(): void {
    write(this.descriptor, ONE, ONE.byteLength);
  }

  /** The listeners may only schedule work: see `watchDescriptor`. */
  listen(onRing: () => void, onBroken: () => void): void {
    this.watch = watchDescriptor(this.descriptor, 'readable', () => {
      const count = read(this.descriptor, sink, sink.length);
      if (count > 0 || (count < 0 && callFailure('read').code === 'EAGAIN')) return onRing();
      // It would count as readable for ever.
      this.watch?.close();
      onBroken();
    });
  }

  close(): void {
    this.watch?.close();
    closeSync(this.descriptor);
  }
}
