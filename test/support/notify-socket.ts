import { closeSync } from 'node:fs';
import { callFailure, libc } from '#system';
import { until } from './daemon.js';

const AF_UNIX = 1;
const SOCK_DGRAM_NONBLOCK_CLOEXEC = 0x8_0802;

/** The datagram socket on which systemd hears from a service. A name that starts with `@` is an abstract one. */
export class NotifySocket {
  private readonly descriptor = libc.bind('int socket(int, int, int)')(AF_UNIX, SOCK_DGRAM_NONBLOCK_CLOEXEC, 0);
  private readonly receive = libc.bind('int recv(int, void *, size_t, int)');

  constructor(readonly address) {
    const name = Buffer.concat([Buffer.from([AF_UNIX, 0]), Buffer.from(address.replace(/^@/, '\0'))]);
    if (libc.bind('int bind(int, void *, int)')(this.descriptor, name, name.length) < 0) throw callFailure('bind');
  }

  /** The next message, other than those with which systemd-notify waits to be heard. */
  async next() {
    const buffer = Buffer.alloc(4096);
    const length = await until(() => Math.max(0, this.receive(this.descriptor, buffer, buffer.length, 0)), 120_000);
    const message = buffer.toString('utf8', 0, length);
    return message === 'BARRIER=1' ? this.next() : message;
  }

  close() {
    closeSync(this.descriptor);
  }
}
