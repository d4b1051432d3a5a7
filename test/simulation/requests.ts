// What clients ask of a device, and what each request means for the model.
import { PAGE_SIZE } from '#system';
import type { Device } from '#zswap';
import { failureOf, MAX_FOLIO_PAGES, type Client } from './client.js';
import type { Machine } from './machine.js';
import { PackedMedium } from './packed-medium.js';
import { pickPage, ZERO_PAGE } from './palette.js';

export type Operation = (machine: Machine, client: Client) => void | Promise<void>;

/** Every folio is sent from this one buffer, which the next request overwrites. */
const scratch = Buffer.alloc(MAX_FOLIO_PAGES * PAGE_SIZE);

function pickRange({ world: { random }, windowSlots }: Machine, client: Client) {
  const slotCount = random.chance(0.8)
    ? 1
    : random.chance(0.96)
      ? random.between(2, 4)
      : random.between(5, MAX_FOLIO_PAGES);
  const span = random.chance(0.3) ? 8 : windowSlots - slotCount + 1;
  return { firstSlot: client.firstSlot + random.below(span), slotCount };
}

/** Bytes that start or end inside a page, or both. */
function pickBytes(machine: Machine, client: Client) {
  const { random } = machine.world;
  const { firstSlot, slotCount } = pickRange(machine, client);
  const start = random.chance(0.2) ? 0 : random.below(PAGE_SIZE);
  const end =
    slotCount * PAGE_SIZE - (random.chance(0.2) ? 0 : random.below(slotCount > 1 ? PAGE_SIZE : PAGE_SIZE - start));
  return { firstSlot, slotCount, offset: firstSlot * PAGE_SIZE + start, length: end - start };
}

function pickFolio({ world }: Machine, pageCount: number) {
  const pages: Uint8Array[] = [];
  while (pages.length < pageCount) pages.push(pickPage(world.random));
  pages.forEach((page, index) => scratch.set(page, index * PAGE_SIZE));
  return { pages, folio: scratch.subarray(0, pageCount * PAGE_SIZE) };
}

export const store: Operation = (machine, client) => {
  const { world, cache } = machine;
  const { firstSlot, slotCount } = pickRange(machine, client);
  const { pages, folio } = pickFolio(machine, slotCount);
  const path = world.random.chance(0.6) ? undefined : machine.pickCgroup();
  const { cgroups, pools, limit, counters } = cache.core;
  const { usage } = client.device.parts;
  let isAtOwnLimit = usage.footprintBytes >= usage.limitBytes;
  for (let group = cgroups.get(path ?? client.device.cgroup); group; group = group.parent) {
    isAtOwnLimit ||= group.chargedBytes >= group.maxBytes || group.footprintBytes >= 2 * group.maxBytes;
  }
  const reliefSoFar = () => counters.recompressSavedBytes + counters.pagesCompacted;
  const [chargedBefore, usedBefore, reliefBefore] = [cgroups.root.chargedBytes, pools.usedBytes, reliefSoFar()];
  const { dedupHits } = counters;
  const hadDictionaries = cache.core.dictionaries.stored.size > 0;
  const outcome = client.send({
    isChange: true,
    firstSlot,
    slotCount,
    call: (device) => device.store(firstSlot, folio, path),
    apply: (calledAt) => pages.forEach((page, index) => client.model.put(firstSlot + index, page, calledAt)),
  });
  if (!outcome) return;
  // A store that has made room for itself has moved other charges, and is no longer at the limit.
  if (reliefSoFar() > reliefBefore) return world.reach('store at a limit');
  // An equal page that has given up its dictionary to be shared stays without.
  if (failureOf(outcome) && hadDictionaries && counters.dedupHits > dedupHits) return;
  if (failureOf(outcome))
    return world.check(cgroups.root.chargedBytes === chargedBefore, 'A failed store left a charge');
  const hasGrownFullPool = usedBefore >= limit.maxBytes && pools.usedBytes > usedBefore;
  const isZeros = pages.every((page) => page === ZERO_PAGE);
  world.check(isZeros || !(isAtOwnLimit || hasGrownFullPool), 'RAM took a folio in spite of a limit');
};

/** Stores twice in a slot whose page is on its way out, so that the slot may get the id of its old entry again. */
export const storeTwice: Operation = (machine, client) => {
  const { medium } = client;
  if (!(medium instanceof PackedMedium) || medium.lastSlots.length === 0) return;
  const firstSlot = machine.world.random.pick(medium.lastSlots);
  for (let count = 0; count < 2; count++) {
    const { pages, folio } = pickFolio(machine, 1);
    client.send({
      isChange: true,
      firstSlot,
      slotCount: 1,
      call: (device) => device.store(firstSlot, folio),
      apply: (calledAt) => client.model.put(firstSlot, pages[0], calledAt),
    });
  }
};

export const storeInTurns: Operation = (machine, client) => {
  const { world, windowSlots } = machine;
  const slotCount = world.random.between(2, Math.min(windowSlots, MAX_FOLIO_PAGES));
  const firstSlot = client.firstSlot + world.random.below(windowSlots - slotCount + 1);
  const { pages, folio } = pickFolio(machine, slotCount);
  const path = world.random.chance(0.6) ? undefined : machine.pickCgroup();
  client.send({
    isChange: true,
    takesTurns: true,
    firstSlot,
    slotCount,
    call: (device) => device.storeInTurns(firstSlot, Buffer.from(folio), path),
    apply(calledAt) {
      pages.forEach((page, index) => client.model.put(firstSlot + index, page, calledAt));
      world.reach('store in turns');
    },
  });
};

export const storeAnywhere: Operation = (machine, client) => {
  const { pages, folio } = pickFolio(machine, machine.world.random.between(1, 4));
  client.placingCount++;
  client.send({
    isChange: true,
    startsOver: true,
    firstSlot: 0,
    slotCount: client.slotCount,
    call: (device) => device.storeAnywhere(folio).finally(() => client.placingCount--),
    verify: (firstSlot) => pages.forEach((_, index) => client.model.checkFree((firstSlot as number) + index)),
    apply(calledAt, firstSlot) {
      pages.forEach((page, index) => client.model.put((firstSlot as number) + index, page, calledAt));
      machine.world.reach('store anywhere');
    },
    // It may have torn any free slot of an image.
    applyInPart: () => (client.model.flushedAt = -1),
  });
};

export const write: Operation = (machine, client) => {
  const { firstSlot, slotCount, offset, length } = pickBytes(machine, client);
  const { pages, folio } = pickFolio(machine, slotCount);
  const start = offset % PAGE_SIZE;
  client.send({
    isChange: true,
    firstSlot,
    slotCount,
    call: (device) => device.write(offset, folio.subarray(start, start + length)),
    apply(calledAt) {
      for (const [index, page] of pages.entries()) {
        const [from, to] = [index === 0 ? start : 0, Math.min(PAGE_SIZE, start + length - index * PAGE_SIZE)];
        if (to - from === PAGE_SIZE) client.model.put(firstSlot + index, page, calledAt);
        else client.model.patch((firstSlot + index) * PAGE_SIZE + from, page.subarray(from, to), calledAt);
      }
      machine.world.reach('unaligned write');
    },
  });
};

export const load: Operation = (machine, client) => {
  const { firstSlot, slotCount } = pickRange(machine, client);
  const exclusive = machine.world.random.chance(0.05);
  const target = client.target(slotCount * PAGE_SIZE);
  client.send({
    firstSlot,
    slotCount,
    isChange: exclusive,
    call: (device) => device.load(firstSlot, target, { exclusive }),
    verify: () => client.model.checkBytes(firstSlot * PAGE_SIZE, target),
    apply(calledAt) {
      if (exclusive) client.model.clear(firstSlot, slotCount, calledAt);
      if (exclusive) machine.world.reach('exclusive load');
    },
  });
};

export const read: Operation = (machine, client) => {
  const { firstSlot, slotCount, offset, length } = pickBytes(machine, client);
  const target = client.target(length);
  const verify = () => client.model.checkBytes(offset, target);
  client.send({ firstSlot, slotCount, isChange: false, call: (device) => device.read(offset, target), verify });
};

export const trim: Operation = (machine, client) => {
  const { world } = machine;
  const { stepMs } = world;
  const isLong = world.random.chance(0.008);
  const { firstSlot, slotCount } = isLong ? { firstSlot: 0, slotCount: client.slotCount } : pickRange(machine, client);
  // These devices have too few pages to fill a slice of time, unless that passes quickly.
  if (isLong) world.stepMs = 1;
  const outcome = client.send({
    isChange: true,
    firstSlot,
    slotCount,
    call: (device) => device.invalidate(firstSlot, slotCount),
    apply: (calledAt) => client.model.clear(firstSlot, slotCount, calledAt),
  });
  world.stepMs = stepMs;
  if (isLong && !outcome) world.reach('long trim waits');
};

export const zero: Operation = (machine, client) => {
  const { firstSlot, slotCount, offset, length } = pickBytes(machine, client);
  const { model } = client;
  const innerStart = Math.min(offset + length, Math.ceil(offset / PAGE_SIZE) * PAGE_SIZE);
  const innerEnd = Math.max(innerStart, Math.floor((offset + length) / PAGE_SIZE) * PAGE_SIZE);
  const clear = (calledAt: number) =>
    model.clear(innerStart / PAGE_SIZE, (innerEnd - innerStart) / PAGE_SIZE, calledAt);
  const wipe = (from: number, to: number, calledAt: number) =>
    from < to &&
    model.pages.has(Math.floor(from / PAGE_SIZE)) &&
    model.patch(from, ZERO_PAGE.subarray(0, to - from), calledAt);
  client.send({
    isChange: true,
    firstSlot,
    slotCount,
    call: (device) => device.zero(offset, length),
    apply: (calledAt) => (
      clear(calledAt),
      wipe(offset, innerStart, calledAt),
      wipe(innerEnd, offset + length, calledAt)
    ),
    applyInPart(calledAt) {
      clear(calledAt);
      // The first ragged page may have been done before the last one failed.
      if (offset < innerStart && innerEnd < offset + length) model.forget(firstSlot);
    },
  });
};

export const zeroAllocated: Operation = (machine, client) => {
  const { firstSlot, slotCount } = pickRange(machine, client);
  const clear = (calledAt: number) => client.model.clear(firstSlot, slotCount, calledAt);
  const call = (device: Device) => device.zero(firstSlot * PAGE_SIZE, slotCount * PAGE_SIZE, { keepAllocated: true });
  client.send({ isChange: true, firstSlot, slotCount, call, apply: clear, applyInPart: clear });
};

export const reset: Operation = (machine, client) => {
  const clear = (calledAt: number) => client.model.clear(0, client.slotCount, calledAt);
  const call = (device: Device) => device.reset();
  client.send({ isChange: true, firstSlot: 0, slotCount: client.slotCount, call, apply: clear, applyInPart: clear });
  machine.world.reach('reset');
};

export const flush: Operation = (_, client) => client.flush();
