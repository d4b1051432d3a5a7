import { closeSync } from 'node:fs';
import { callFailure, libc } from '#system';
import { until } from './daemon.js';

const AF_UNIX = 1;
const SOCK_DGRAM_NONBLOCK_CLOEXEC = 0x8_0802;

/** The datagram socket on which systemd hears from a service. A name that starts with `@` is an abstract one. */
export class NotifySocket {
  private readonly descriptor = libc.bind('int socket(int, int, int)')(AF_UNIX, SOCK_DGRAM_NONBLOCK_CLOEXEC, 0);
  private readonly receive = libc.bind('int recv(int, void *, size_t, int)');
  private readonly name;

  constructor(readonly address) {
    this.name = Buffer.concat([Buffer.from([AF_UNIX, 0]), Buffer.from(address.replace(/^@/, '\0'))]);
    if (libc.bind('int bind(int, void *, int)')(this.descriptor, this.name, this.name.length) < 0)
      throw callFailure('bind');
  }

  /** The next message, other than those with which systemd-notify waits to be heard. */
  async next() {
    const buffer = Buffer.alloc(4096);
    const length = await until(() => Math.max(0, this.receive(this.descriptor, buffer, buffer.length, 0)), 120_000);
    const message = buffer.toString('utf8', 0, length);
    return message === 'BARRIER=1' ? this.next() : message;
  }

  /** Sends messages to the socket until its queue is full, and tells how many. */
  fill() {
    const sendto = libc.bind('int sendto(int, const char *, size_t, int, void *, int)');
    const sender = libc.bind('int socket(int, int, int)')(AF_UNIX, SOCK_DGRAM_NONBLOCK_CLOEXEC, 0);
    let count = 0;
    while (sendto(sender, 'X', 1, 0, this.name, this.name.length) > 0) count++;
    closeSync(sender);
    return count;
  }

  close() {
    closeSync(this.descriptor);
  }
}
