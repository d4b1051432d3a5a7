// At a kill point, all that would outlast the process is copied. The copy is started and checked, while the process
// itself goes on. Starts have kill points too, and now and then the run goes on with a copy.
import { setImmediate } from 'node:timers/promises';
import { PAGE_SIZE, SeededRandom } from '#system';
import type { PackedMedium } from '../packed-medium.js';
import { pickPage, ZERO_PAGE } from '../palette.js';
import { CALM, World } from '../world.js';
import { CGROUP_PATHS, Host, SLOT_COUNT, type Guest } from './host.js';
import { KillPoints } from './kill-points.js';

const EPISODE_STEPS = 400;
const MAX_WAITING_COPIES = 12;

export async function simulateKills(seed: number, killCount: number): Promise<Map<string, number>> {
  const reached = new Map<string, number>();
  const random = new SeededRandom(seed);
  const points = new KillPoints(random);
  const copies: Host[] = [];
  const watch = (host: Host, phase: string) => {
    points.kill = () => {
      if (copies.length >= MAX_WAITING_COPIES) return;
      host.world.reach(`kill ${phase}`);
      copies.push(host.copy(random.uint32()));
    };
  };
  const discard = (host: Host) => ((points.kill = undefined), host.memory.recycle());

  for (let doneCount = 0; doneCount < killCount; await setImmediate()) {
    let host = Host.fresh(new World(random.uint32(), reached));
    watch(host, 'in a start');
    await host.start();
    for (let step = 0; step < EPISODE_STEPS && doneCount < killCount; step++) {
      watch(host, 'at work');
      const isStop = random.chance(0.02);
      if (isStop) await stop(host, watch);
      else work(host);
      await host.world.advance(random.below(8));
      if (isStop || random.chance(0.05)) points.kill?.();

      for (let isFirst = true; copies.length > 0; isFirst = false, doneCount++) {
        const copy = (isFirst ? copies.pop() : copies.shift()) as Host;
        if (random.chance(0.3)) watch(copy, 'in a start');
        else points.kill = undefined;
        await copy.start();
        points.kill = undefined;
        await copy.verify();
        const goesOn = isFirst && (isStop || random.chance(0.1));
        discard(goesOn ? host : copy);
        if (goesOn) host = copy;
      }
    }
    discard(host);
  }
  reached.set('places in the code', points.counts.size);
  return reached;
}

async function stop(host: Host, watch: (host: Host, phase: string) => void): Promise<void> {
  const staysInMemory = host.world.random.chance(0.5);
  host.world.weather = CALM;
  watch(host, 'in a stop');
  await host.world.finish(host.cache.close({ staysInMemory }));
  host.world.check(staysInMemory || host.memory.names().length === 0, 'A clean stop has left shared memory behind');
}

function work(host: Host): void {
  const { world, cache, clients } = host;
  const { random } = world;
  const guest = random.pick(clients);
  const roll = random.below(100);
  const command = (running: unknown) => Promise.resolve(running).catch((error) => tolerate(world, error));
  if (host.hasKey && random.chance(0.1)) command(encrypt(host, clients[0]));
  else if (roll < 62) change(host, guest);
  else if (roll < 70) command(read(host, guest));
  else if (roll < 75) command(guest.device.recompress());
  else if (roll < 79)
    command(guest.medium && guest.device.writeback({ firstSlot: random.below(SLOT_COUNT - 12), slotCount: 12 }));
  else if (roll < 83) command(cache.compact());
  else if (roll < 85) command(guest.device.flush());
  else if (roll < 89) command((clients[0].medium as PackedMedium).moveRecord());
  else if (roll < 92) cache.configure(host.pickPoolSettings());
  else if (roll < 95) world.weather = { ...CALM, full: random.pick([0, 0, 0.3]) };
  else {
    world.skip(1000);
    cache.tick();
  }
}

async function encrypt({ world }: Host, { device }: Guest): Promise<void> {
  const { encryptedPages } = await device.encrypt();
  world.reach('plain records are encrypted', encryptedPages);
}

/** A second read brings pages back from a store. */
async function read({ world, cache }: Host, { device, medium }: Guest): Promise<void> {
  const firstSlot = world.random.below(SLOT_COUNT - 3);
  if (medium && world.random.chance(0.7)) await device.writeback({ firstSlot, slotCount: 4 });
  const countBefore = cache.core.counters.broughtBackPages;
  const loads = Array.from({ length: world.random.between(1, 3) }, () =>
    device.load(firstSlot, Buffer.alloc(4 * PAGE_SIZE)),
  );
  await Promise.all(loads);
  if (cache.core.counters.broughtBackPages > countBefore) world.reach('page comes back');
}

function change({ world }: Host, guest: Guest): void {
  if (guest.change) return;
  const { random } = world;
  const { device } = guest;
  const pageCount = random.pick([1, 1, 2, 5, 20]);
  const firstSlot = random.below(SLOT_COUNT - pageCount + 1);
  const isTrim = random.chance(0.2);
  const pages = Array.from({ length: pageCount }, () => (isTrim ? ZERO_PAGE : pickPage(random)));
  guest.change = { firstSlot, pages, isWholeOrNothing: !isTrim };
  const end = (refusal: unknown) => {
    if (!refusal) guest.pages.splice(firstSlot, pageCount, ...pages);
    guest.change = undefined;
  };
  const store = random.chance(0.3) ? 'storeInTurns' : 'store';
  const result = isTrim
    ? device.invalidate(firstSlot, pageCount)
    : device[store](firstSlot, Buffer.concat(pages), random.pick(CGROUP_PATHS));
  if (result instanceof Promise) result.then(end, (error) => world.fail(error));
  else end(result);
}

/** A stop may come between two steps of a command. */
function tolerate(world: World, error: Error & { reason?: string }): void {
  if (!error.message.includes('injected') && error.reason !== 'closed') world.fail(error);
}
