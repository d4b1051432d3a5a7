import { cpSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { describe, expect, it } from '@jest/globals';
import { PAGE_SIZE } from '#zswap';
import { checksumOf } from '#zswap/internal';
import { digestsIn, filesWith, markedPages } from '../support/markers.js';
import { makePages } from '../support/pages.js';
import { Bench, expectFailure, expectPages, fill, pagesOf, until, zeros } from './bench.js';
import { KEY, keyedCache, OTHER_KEY, recordOf, swapDevice } from './keyed.js';

const bench = new Bench();
const pages = markedPages(1, 96);
const noise = makePages(2, 256, 'noise');

async function open(cacheOptions = {}, deviceOptions = {}) {
  const cache = keyedCache(bench, cacheOptions);
  return { cache, device: await swapDevice(bench, cache, deviceOptions) };
}

describe.each([
  ['without a key', undefined, ['a.saved', 'a.swap', 'image.saved']],
  ['with a key', KEY, []],
])('%s', (_, encryption, readable) => {
  it(`pages and checksums can be found in: ${readable.join(', ') || 'no file but the image'}`, async () => {
    const start = async () => {
      const { cache, device } = await open({ encryption });
      return { cache, device, image: await swapDevice(bench, cache, { name: 'image', backing: bench.image() }) };
    };
    const { cache, device, image } = await start();
    cache.setCgroup('/spills', { zswapMax: 0 });
    await fill(device, 0, pages);
    await device.writeback({ slotCount: 48 });
    await fill(device, 96, pages, '/spills');
    await fill(image, 0, pages);
    // An image that takes no writes leaves its pages to be saved.
    image.parts.link.store.write = () => Promise.reject(new Error('The disk is gone'));
    await cache.close();

    const checksum = Buffer.alloc(4);
    checksum.writeUInt32LE(checksumOf(pagesOf(pages, 49)));
    expect(filesWith(bench.path('.'))).toEqual(readable);
    expect(filesWith(bench.path('.'), checksum)).toEqual(readable.filter((name) => name.endsWith('.saved')));
    const again = await start();
    await expectPages(again.device, 0, Buffer.concat([pages, pages]));
    await expectPages(again.image, 0, pages);
    await again.image.flush();
    expect(filesWith(bench.path('.'))).toContain('image');
    expect(again.device.stats().encryption).toEqual(encryption ? { plainPages: 0, hasPlainRemains: false } : null);
  });
});

it('saves the pages of a swap file that was deleted, decrypted and encrypted anew', async () => {
  const { cache, device } = await open();
  await fill(device, 0, pages);
  await device.writeback();
  rmSync(bench.path('a.swap'));
  await cache.close();
  expect(filesWith(bench.path('.'))).toEqual([]);
  await expectPages((await open()).device, 0, pages);
});

// All forgeries hold the very page that the slot has, so no checksum could tell.
it.each(['at once', 'after the cleaner has moved it', 'after a kill', 'after a stop'])(
  'a record that is not the one written is an error %s',
  async (when) => {
    const { cache, device: first } = await open({}, { backing: { ...bench.swapfile('a.swap'), maxSize: 2 ** 21 } });
    let device = first;
    const other = await swapDevice(bench, cache, { name: 'b' });
    const page = pagesOf(noise, 0);
    const putSame = async (target) => {
      await fill(target, 1000, Buffer.concat(Array(8).fill(page)));
      await target.writeback();
    };
    await fill(device, 0, noise);
    await putSame(device);
    const older = recordOf(bench, device, 1003).bytes;
    await putSame(device);
    await putSame(other);
    const ofOtherDevice = recordOf(bench, other, 1002).bytes;

    if (when.includes('cleaner')) {
      const { location } = recordOf(bench, device, 1007);
      await device.invalidate(0, 256);
      await until(() => recordOf(bench, device, 1007).location !== location);
      await cache.close();
      ({ device } = await open());
    } else if (when !== 'at once') {
      await cache.close({ staysInMemory: when === 'after a kill' });
      ({ device } = await open());
    }
    await expectPages(device, 1000, Buffer.concat(Array(8).fill(page)));
    const changed = recordOf(bench, device, 1000).bytes;
    changed[changed.length - 1] ^= 1;
    const forgeries = [changed, recordOf(bench, device, 1007).bytes, ofOtherDevice, older, page];
    for (const [index, bytes] of forgeries.entries()) {
      recordOf(bench, device, 1000 + index).replace(bytes);
      await expectFailure(() => device.load(1000 + index, zeros(1)), 'corrupt_page', /not the one that was encrypted/);
    }
    await expectPages(device, 1005, Buffer.concat(Array(3).fill(page)));
  },
);

it('writes other bytes for the same pages from each copy of a state folder', async () => {
  await (await open()).cache.close();
  cpSync(bench.path('.'), `${bench.tmpfs}/backup`, { recursive: true });
  const run = async () => {
    cpSync(`${bench.tmpfs}/backup`, bench.path('.'), { recursive: true });
    const { cache, device } = await open();
    await fill(device, 0, pagesOf(noise, 0, 2));
    await device.writeback({ slotCount: 1 });
    const record = recordOf(bench, device, 0).bytes;
    await cache.close();
    return [record, readFileSync(bench.path('a.saved'))].map((bytes) => bytes.toString('hex', 1000, 1016));
  };
  expect(new Set([...(await run()), ...(await run())]).size).toBe(4);
});

describe('saved pages', () => {
  const PREAMBLE_BYTES = 64;

  async function save(name = 'a', encryption = KEY) {
    const { cache, device } = await open({ encryption }, { name });
    await fill(device, 0, noise);
    await cache.close();
    return readFileSync(bench.path(`${name}.saved`));
  }

  function payloadsOf(file: Buffer): Buffer[] {
    const payloads = [];
    for (let at = PREAMBLE_BYTES; at < file.length; at += 8 + file.readUInt32LE(at)) {
      payloads.push(file.subarray(at + 8, at + 8 + file.readUInt32LE(at)));
    }
    return payloads;
  }

  /** With the right checksums, as somebody would write it on purpose. */
  function fileOf(preamble: Buffer, payloads: Buffer[]): Buffer {
    const blocks = payloads.flatMap((payload, number) => {
      return [Buffer.from(Int32Array.of(payload.length, checksumOf(payload) ^ number).buffer), payload];
    });
    return Buffer.concat([preamble.subarray(0, PREAMBLE_BYTES), ...blocks]);
  }

  it("are refused if blocks were changed, reordered, cut off or mixed, or are another device's", async () => {
    const [earlier, saved, ofOther] = [await save(), await save(), await save('b')];
    const blocks = payloadsOf(saved);
    const forgeries: [Buffer, RegExp][] = [
      [fileOf(saved, blocks.with(1, Buffer.from(blocks[1]).fill(0, 99, 115))), /was changed/],
      [fileOf(saved, blocks.with(1, blocks[2]).with(2, blocks[1])), /was changed/],
      [fileOf(saved, blocks.toSpliced(2, 1)), /was changed/],
      [fileOf(saved, blocks.slice(0, -1)), /truncated/],
      [fileOf(saved, [...blocks, blocks[1]]), /goes on after its end/],
      [fileOf(saved, blocks.with(2, payloadsOf(earlier)[2])), /another save/],
      [ofOther, /another device/],
      [Buffer.from(saved).fill(0, 12, 20), /damaged where that names its key/],
    ];
    const cache = keyedCache(bench);
    for (const [bytes, complaint] of forgeries) {
      writeFileSync(bench.path('a.saved'), bytes);
      await expectFailure(() => swapDevice(bench, cache), 'bad_state_file', complaint);
    }
    writeFileSync(bench.path('a.saved'), fileOf(saved, blocks));
    await expectPages(await swapDevice(bench, cache), 0, noise);
  });

  it('are refused in the clear once the device has been saved with a key, and always with refusePlain', async () => {
    const { cache, device } = await open({ encryption: undefined });
    await fill(device, 0, pages);
    await cache.close();
    const plain = readFileSync(bench.path('a.saved'));
    await save();
    writeFileSync(bench.path('a.saved'), plain);
    const start = (encryption) => open({ sharedMemory: 'off', encryption });
    await expectFailure(() => start(KEY), 'bad_state_file', /not encrypted, though the device was/);
    rmSync(bench.path('a.saved.encrypted'));
    await expectFailure(() => start({ ...KEY, refusePlain: true }), 'bad_state_file', /refusePlain is set/);
    await expectPages((await start(KEY)).device, 0, pages);
  });
});

describe.each([
  ['a wrong key', OTHER_KEY, /encrypted with another key/],
  ['no key', undefined, /encrypted, and no key is set/],
])('%s', (_, encryption, complaint) => {
  it.each(['a stop', 'a stop, without its note', 'a kill', 'a kill and a reboot'])(
    'harms nothing after %s',
    async (end) => {
      const { cache, device } = await open();
      await fill(device, 0, pages);
      await device.writeback({ slotCount: 48 });
      await cache.close({ staysInMemory: end.includes('kill') });
      if (end.includes('note')) rmSync(bench.path('a.saved.encrypted'));
      const sharedMemory = end === 'a kill' ? bench.tmpfs : 'off';
      const everything = () => [digestsIn(bench.path('.')), digestsIn(bench.tmpfs)];
      const before = everything();
      if (end.includes('reboot')) bench.bootId = 'second boot';
      for (const afterCrash of ['refuse', 'reset', 'resetAfterReboot']) {
        await expectFailure(() => open({ encryption, sharedMemory }, { afterCrash }), 'bad_state_file', complaint);
      }
      expect(everything()).toEqual(before);
      bench.bootId = 'first boot';
      await expectPages((await open()).device, 0, pages);
    },
  );

  it('is taken once the device is reset, which gives up its pages', async () => {
    await (await open()).cache.close();
    const { cache, device } = await open({ encryption }, { ifUnavailable: 'refuse' });
    expect(device.problem).toMatch(complaint);
    await device.reset();
    await fill(device, 0, pages);
    await cache.close();
    await expectPages((await open({ encryption })).device, 0, pages);
  });
});

it.each([{}, null, { key: Buffer.alloc(16) }, { key: 'ab'.repeat(16) }, { ...KEY, keyFile: 'key' }])(
  'refuses a mistaken option (%#)',
  (encryption) => expectFailure(() => keyedCache(bench, { encryption }), 'invalid_argument', /key/),
);

describe('a device from before the key', () => {
  /** Leaves live and dead plain records side by side. */
  async function openOld(staysInMemory = false) {
    const { cache, device } = await open({ encryption: undefined });
    await fill(device, 0, Buffer.concat([pages, pages, pages]));
    await device.writeback({ slotCount: 192 });
    await expectFailure(() => device.encrypt(), 'invalid_argument', /no key/);
    await device.invalidate(96, 24);
    await cache.close({ staysInMemory });
    return open();
  }
  const left = Buffer.concat([pages, zeros(24), pagesOf(pages, 24, 72), pages]);

  it.each([false, true])('opens, says what is plain, and is rid of that by encrypt (killed: %s)', async (isKilled) => {
    const { cache, device } = await openOld(isKilled);
    expect(device.stats().encryption).toEqual({ plainPages: 112, hasPlainRemains: true });
    expect(filesWith(bench.path('.'))).toEqual(isKilled ? ['a.swap'] : ['a.saved', 'a.swap']);
    expect(await device.encrypt()).toEqual({ encryptedPages: 112 });
    expect(filesWith(bench.path('.'))).toEqual([]);
    await expectPages(device, 0, left);
    await cache.close();
    const again = await open();
    expect(again.device.stats().encryption).toEqual({ plainPages: 0, hasPlainRemains: false });
    await expectPages(again.device, 0, left);
  });

  it('goes on reporting dead plain records through a restart, until they are erased', async () => {
    const { cache, device } = await openOld();
    await fill(device, 0, Buffer.concat([pages, pages]));
    await device.writeback({ slotCount: 1 });
    await cache.close({ staysInMemory: true });
    const { device: again } = await open();
    expect(again.stats().encryption).toEqual({ plainPages: 0, hasPlainRemains: true });
    await again.encrypt();
    expect(filesWith(bench.path('.'))).toEqual([]);
    await expectPages(again, 0, Buffer.concat([pages, pages, pages]));
  });

  it('serves reads and writes while it is encrypted', async () => {
    const { device } = await openOld();
    const model = Buffer.from(left);
    let isDone = false;
    const encrypting = device.encrypt().finally(() => (isDone = true));
    for (let slot = 0; !isDone; slot = (slot + 7) % 192) {
      model.set(pagesOf(noise, slot), slot * PAGE_SIZE);
      await fill(device, slot, pagesOf(noise, slot));
      await Promise.all([device.writeback({ firstSlot: slot, slotCount: 1 }), expectPages(device, 0, model)]);
    }
    await encrypting;
    expect(filesWith(bench.path('.'))).toEqual([]);
    await expectPages(device, 0, model);
  });

  it('does not pass for encrypted while a damaged page stays plain', async () => {
    const { device } = await openOld();
    recordOf(bench, device, 1).replace(Buffer.from('damage'));
    await expectFailure(() => device.encrypt(), 'corrupt_page', /stay plain.*trim/);
    expect(device.stats().encryption).toEqual({ plainPages: 1, hasPlainRemains: true });
    await device.invalidate(1);
    await device.encrypt();
    expect(device.stats().encryption).toEqual({ plainPages: 0, hasPlainRemains: false });
  });
});
