import { chmodSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, describe, expect, it } from '@jest/globals';
import { warningText } from './config-warning.js';
import { passwordWarnings } from './password-warnings.js';
import { oddSizes } from './size-warnings.js';
import { misplacedStorage } from './storage-warnings.js';
import { ConfigFolder } from './testing/config-folder.js';

const folder = new ConfigFolder();
afterAll(() => folder.remove());

describe('a size', () => {
  const warnings = async (contents, flags = {}) => oddSizes(await folder.load(contents, flags)).map(warningText);

  it.each([
    ['pool: { maxSize: 20 }', /^pool.maxSize is only 20 bytes.* Did you mean 20% of RAM, or 20G\?$/],
    ['devices: { name: a, size: 8192 }', /^devices\[0\].size \(a\) is only 8K.* Did you mean 8192M, which is 8G\?$/],
    ['cgroups: { path: /a, zswapMax: "500" }', /zswapMax \(\/a\) is only 500 bytes.* 500M\?$/],
    ['pool: { maxSize: 1P }', /^pool.maxSize is 1P, more than the .* of RAM.* such as 20%\?$/],
    ['pool: { keepFree: 512T }', /^pool.keepFree is 512T, more than/],
  ])('is questioned in %j', async (contents, line) => {
    expect(await warnings(contents)).toEqual([expect.stringMatching(line)]);
  });

  it('is questioned in a flag', async () => {
    expect(await warnings('', { size: '4096' })).toEqual([expect.stringContaining('4096M, which is 4G')]);
  });

  it.each([
    '',
    'devices: [{ name: a, size: 8K, memLimit: 0 }, { name: b, size: 15T, writebackBudget: 1P }]',
    'pool: { maxSize: 16777216, keepFree: 0 }\ncgroups: { path: /a, zswapMax: 0 }',
  ])('passes in %j', async (contents) => {
    expect(await warnings(contents)).toEqual([]);
  });
});

describe('a place for pages', () => {
  const at = (name) => join(folder.path, name);
  folder.write(
    'proc/self/mounts',
    `/dev/a / ext4 rw 0 0
tmpfs ${at('ram')} tmpfs rw 0 0
/dev/b ${at('ram/disk')} xfs rw 0 0
none ${at('ram\\0402')} ramfs rw 0 0
/dev/zram1 ${at('packed')} ext4 rw 0 0
udev /dev devtmpfs rw 0 0
/dev/c ${at('here')} ext4 rw 0 0
`,
  );
  folder.write(
    'etc/fstab',
    `/dev/a / ext4 defaults\n/dev/c ${at('here')}/ ext4 defaults\n\tLABEL=d\t${at('late')}/ ext4 nofail 0 2\n#/dev/e ${at('old')} ext4 defaults\n`,
  );
  folder.write('etc/systemd/system/unit.mount', `[Mount]\nWhere=${at('unit')}\n`);
  symlinkSync('ram/inner', at('link'));
  symlinkSync('circle', at('circle'));

  const warnings = async (stateDir, backing = '{ type: swapfile }') => {
    const config = await folder.load(`stateDir: ${stateDir}\ndevices: { name: a, size: 1M, backing: ${backing} }`);
    return (await misplacedStorage(config, folder.path)).map(warningText);
  };

  it.each([
    ['ram/state', /^The state folder .* is in RAM \(tmpfs on .*ON-DISK/],
    ['link/state', /is in RAM \(tmpfs/],
    ['ram 2', /is in RAM \(ramfs/],
    ['packed/state', /is in RAM \(\/dev\/zram1/],
    ['late/state', /which \/etc\/fstab lists and which is not mounted.*RequiresMountsFor/],
    ['unit', /unit.mount lists/],
    ['/mnt/zswapd-no-such-disk/state', /looks like a mount point/],
  ])('is questioned once for the state folder %s', async (stateDir, line) => {
    expect(await warnings(stateDir)).toEqual([expect.stringMatching(line)]);
  });

  it.each([
    ['ram/state', true],
    ['packed/state', false],
  ])('tells the doctor whether its own look at %s finds the RAM', async (stateDir, isOnTmpfs) => {
    const config = await folder.load(`stateDir: ${stateDir}`);
    expect(await misplacedStorage(config, folder.path)).toMatchObject([{ key: 'stateDir', isOnTmpfs }]);
  });

  it.each([
    ['{ type: swapfile, path: ram/a }', /^The swap file .* of device a is in RAM/],
    ['{ type: image, path: late/a }', /^The image .* is not mounted/],
    ['{ type: swapfile, path: /dev/zswapd-no-such-disk }', /is no block device/],
  ])('is questioned for %s', async (backing, line) => {
    expect(await warnings('state', backing)).toEqual([expect.stringMatching(line)]);
  });

  it.each(['state', 'ram/disk/state', 'rampart', 'here/state', 'old/state', 'later', 'circle/state'])(
    'passes at %s',
    async (stateDir) => {
      expect(await warnings(stateDir)).toEqual([]);
    },
  );
});

it('questions a password file that is missing or world-readable', async () => {
  const config = await folder.load(
    'devices: { name: a, size: 1M, backing: { type: redis, nodes: a, passwordFile: w } }',
  );
  expect(await passwordWarnings(config)).toMatchObject([{ problem: expect.stringContaining('cannot be read') }]);
  chmodSync(folder.write('w', 'horse'), 0o644);
  expect(await passwordWarnings(config)).toMatchObject([{ remedy: expect.stringContaining('chmod o=') }]);
  chmodSync(join(folder.path, 'w'), 0o640);
  expect(await passwordWarnings(config)).toEqual([]);
});
