import { setTimeout as sleep } from 'node:timers/promises';
import { expect, it } from '@jest/globals';
import { addressOf, libc } from '#system';
import { Rig, until } from './testing/rig.js';

const [SOL_SOCKET, SO_ATTACH_FILTER, RETURN_NOTHING] = [1, 26, 6n];

/** Makes the test's own socket drop every packet, as if its machine had lost power. */
function deafen(socket) {
  const program = new BigUint64Array(new ArrayBuffer(8)).fill(RETURN_NOTHING);
  const filter = BigUint64Array.of(1n, addressOf(program.buffer));
  const setsockopt = libc.bind('int setsockopt(int, int, int, void *, int)');
  expect(setsockopt(socket._handle.fd, SOL_SOCKET, SO_ATTACH_FILTER, filter, 16)).toBe(0);
}

(libc ? it : it.skip)('a client on TCP that vanishes loses its connection, and one that is idle does not', async () => {
  const rig = await Rig.start({ tcp: true, limits: { keepAliveTimeoutMs: 2000 } });
  const [idle, vanishing] = [await rig.client(), await rig.transmitting()];
  // Until TCP has acknowledged all of the handshake, either side would send that again.
  await sleep(500);
  deafen(vanishing.socket);
  await until(() => rig.opened.size === 1);
  expect(await idle.read(0, 1)).toHaveLength(1);
});
