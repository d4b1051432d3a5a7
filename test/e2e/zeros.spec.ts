import { statSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, expect, it } from '@jest/globals';
import { libc } from '#system';
import { connect } from '../../libs/nbd/src/testing/client.js';
import { COMMAND, FLAG } from '../../libs/nbd/src/testing/wire.js';
import { cleanUp, startDaemon } from '../support/daemon.js';
import { makePages } from '../support/pages.js';

const MIB = 2 ** 20;

afterAll(cleanUp);

// Without native calls no hole is ever punched.
(libc ? it : it.skip)('WRITE_ZEROES punches a hole in an image, unless it has NO_HOLE', async () => {
  const daemon = await startDaemon({ devices: [{ name: 'a', size: '8M', backing: { type: 'image', path: 'a.raw' } }] });
  const client = await connect(daemon.nbd, 'a');
  async function allocatedMibAfterZeros(offset, length, flags) {
    await client.request({ command: COMMAND.zero, offset, length, flags: flags | FLAG.fua });
    expect(Buffer.alloc(length).equals(await client.read(offset, length))).toBe(true);
    return Math.round((statSync(join(daemon.folder, 'a.raw')).blocks * 512) / MIB);
  }
  await client.write(0, makePages(1, 1024), { fua: true });
  expect(await allocatedMibAfterZeros(0, 2 * MIB, FLAG.noHole)).toBe(4);
  expect(await allocatedMibAfterZeros(MIB, 2 * MIB, 0)).toBe(2);
  expect(await allocatedMibAfterZeros(4 * MIB + 100, 3 * MIB, FLAG.noHole)).toBe(5);
});
