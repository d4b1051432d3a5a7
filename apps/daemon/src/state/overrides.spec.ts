import { expect, it } from '@jest/globals';
import { Overrides } from './overrides.js';

const [a, b] = [
  { name: 'a', size: 4096 },
  { name: 'b', size: 4096 },
];
const base = { pool: { maxSize: 1, compressor: 'zstd' }, cgroups: [{ path: '/x', zswapMax: 1 }], devices: [a, b] };
const none = new Overrides(base, []);

/** As after a restart, with the config edited. */
function after(overrides, edits = {}) {
  const config = { ...base, ...edits };
  return new Overrides(config, JSON.parse(JSON.stringify(overrides.list))).rebased(config).effective();
}

it('holds a key until the config changes that very key', () => {
  const changed = none.withKeys('pool', '', { maxSize: 2 });
  expect(after(changed, { pool: { maxSize: 1, dedup: true } }).pool).toEqual({ maxSize: 2, dedup: true });
  expect(after(changed, { pool: { maxSize: 3 } }).pool).toEqual({ maxSize: 3 });
  expect(after(changed, { pool: {} }).pool).toEqual({});
});

it("drops a level with the config's compressor", () => {
  const changed = none.withKeys('pool', '', { level: 19 });
  expect(after(changed).pool.level).toBe(19);
  expect(after(changed, { pool: { compressor: 'lz4' } }).pool).toEqual({ compressor: 'lz4' });
});

it('forgets the limits of what has left the config', () => {
  expect(after(none.withKeys('cgroups', '/x', { writeback: false }), { cgroups: [] }).cgroups).toEqual([]);
});

it('lets a device in the config replace one made over REST', () => {
  const made = none.withItem('devices', 'c', { name: 'c', size: 1 });
  expect(after(made).devices).toEqual([a, b, { name: 'c', size: 1 }]);
  expect(after(made, { devices: [{ name: 'c', size: 2 }] }).devices).toEqual([{ name: 'c', size: 2 }]);
  expect(made.withItem('devices', 'c', null).list).toEqual([]);
});

it('keeps a device deleted until the config gives it another size or backing', () => {
  const deleted = none.withItem('devices', 'a', null);
  expect(after(deleted, { devices: [{ ...a, memLimit: 5 }, b] }).devices).toEqual([b]);
  expect(after(deleted, { devices: [{ ...a, size: 8192 }, b] }).devices).toHaveLength(2);
});

it('keeps a device that was made again in the last place', () => {
  expect(after(none.withItem('devices', 'a', null).withItem('devices', 'a', a)).devices).toEqual([b, a]);
});
