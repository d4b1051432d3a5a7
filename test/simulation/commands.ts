// What operators and the passing of time do to a cache.
import { PAGE_SIZE } from '#system';
import { CGROUP_PATHS } from './machine.js';
import { PackedMedium } from './packed-medium.js';
import type { Operation } from './requests.js';
import { CALM } from './world.js';

const PAGE_TYPES = [undefined, undefined, 'idle', 'huge', 'huge_idle', 'incompressible'] as const;
const DAY_MS = 86_400_000;

export const tick: Operation = ({ world, cache }) => {
  world.skip(world.random.chance(0.01) ? DAY_MS : 1000);
  cache.tick();
};

export const changeWeather: Operation = ({ world }) => {
  const { random } = world;
  const chance = (most: number) => (random.chance(0.3) ? random.pick([most / 20, most / 5, most]) : 0);
  const stormy = { io: chance(0.6), full: chance(1), rot: chance(0.25), sync: chance(0.5) };
  const odd = { driver: chance(0.05), file: chance(0.3), lane: chance(0.2) };
  world.weather = random.chance(0.5) ? CALM : { ...stormy, ...odd };
  world.maxDelayMs = random.pick([0.2, 2, 50]);
};

export const changePool: Operation = (machine) => {
  const settings = Object.entries(machine.pickPoolSettings()).filter(() => machine.world.random.chance(0.35));
  machine.configure(Object.fromEntries(settings));
  const { random } = machine.world;
  machine.ramBytes = random.chance(0.85) ? Infinity : random.pick([0, 32, 128]) * PAGE_SIZE;
};

export const changeCgroup: Operation = ({ world: { random }, cache }) => {
  const zswapMax = random.chance(0.8) ? Infinity : random.pick([0, 4, 16, 64]) * PAGE_SIZE;
  cache.setCgroup(random.pick(CGROUP_PATHS), { zswapMax, writeback: random.chance(0.9) });
};

export const removeCgroup: Operation = (machine) => {
  const path = machine.pickCgroup();
  const isNeeded = machine.cache.cgroups().some((other) => other.path.startsWith(`${path}/`));
  if (path === '/' || isNeeded || machine.clients.some(({ device }) => device.cgroup === path)) return;
  machine.cache.removeCgroup(path);
  machine.world.reach('cgroup is removed');
};

export const changeDevice: Operation = ({ world: { random } }, { device }) => {
  const limit = (pages: number[]) => (random.chance(0.85) ? Infinity : random.pick(pages) * PAGE_SIZE);
  device.configure({
    cgroup: random.pick(CGROUP_PATHS),
    memLimitBytes: limit([8, 32]),
    writebackBudgetBytes: limit([0, 20, 200]),
    writebackBudgetDaily: random.chance(0.5),
    idleWritebackSeconds: random.pick([Infinity, Infinity, 5]),
  });
};

export const markIdle: Operation = ({ world }, client) => {
  client.command((device) => device.markIdle(world.random.pick([0, 3])));
};

export const writeBack: Operation = ({ world }, client) => {
  if (!client.medium) return;
  const range = { firstSlot: client.firstSlot + world.random.below(28), slotCount: world.random.pick([undefined, 20]) };
  client.command(
    (device) => device.writeback({ type: world.random.pick(PAGE_TYPES), ...range }),
    ({ writtenPages }) => world.reach('writeback on command', writtenPages),
  );
};

export const reclaim: Operation = (machine, client) => {
  client.command(
    () => machine.cache.reclaim(machine.pickCgroup(), machine.world.random.below(100_000)),
    ({ writtenPages }) => machine.world.reach('reclaim on command', writtenPages),
  );
};

export const recompress: Operation = ({ world }, client) => {
  const { random } = world;
  const options = { type: random.pick(PAGE_TYPES), thresholdBytes: random.pick([0, 0, 1000]), maxPages: 60 };
  client.command(
    (device) => device.recompress(random.chance(0.5) ? {} : options),
    ({ savedBytes, hopelessPages }) => {
      world.check(savedBytes >= 0, 'Recompression raised the charge');
      world.reach('hopeless pages', hopelessPages);
    },
  );
};

export const encrypt: Operation = (machine, client) => (machine.hasKey ? machine.encrypt(client) : undefined);

export const compact: Operation = ({ cache }, client) => client.command(() => cache.compact());

/** What a backing store does by itself. */
export const disturbStore: Operation = ({ world }, { medium }) => {
  if (medium instanceof PackedMedium) medium.moveRecord().catch((error) => world.fail(error));
  else if (medium && world.random.chance(0.1) && world.strikes('sync', 'fault: unseen sync loses writes')) {
    medium.loseUnsynced(() => true);
  }
};

export const hangStore: Operation = (_, { medium }) => medium?.hang();

export const replaceDevice: Operation = (machine, client) => machine.replaceDevice(client);
export const restart: Operation = (machine) => machine.restart();
export const crash: Operation = (machine) => machine.crash();
