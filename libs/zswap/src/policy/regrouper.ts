import { PAGE_SIZE } from '#system';
import type { Codec } from '../codecs/codecs.js';
import type { Core } from '../api/core.js';
import { formOf, Kind } from '../pages/entry-table.js';
import { unlessFaulty } from '../errors.js';
import { LEEWAY_BYTES } from '../limits.js';
import { MAX_GROUP_PAGES } from '../pages/cold-groups.js';
import type { Pool } from '../pools/pool.js';
import type { Encoded } from '../codecs/group-encoder.js';
import type { Lane } from '../codecs/worker-lanes.js';

/** How a batch is to be recompressed. */
export interface Recipe {
  readonly codecs: readonly Codec[];
  /** What the pages' priority becomes. */
  readonly priority: number;
  /** Whether there is nothing more to try after these codecs. */
  readonly isLastResort: boolean;
  /** A result is kept only if it takes less than this for each page. */
  readonly thresholdBytes: number;
}

export class RecompressionResult {
  examinedPages = 0;
  recompressedPages = 0;
  /** Pages that gained nothing, and will not be tried again. */
  hopelessPages = 0;
  savedBytes = 0;

  /** @internal */
  add(other: RecompressionResult): void {
    this.examinedPages += other.examinedPages;
    this.recompressedPages += other.recompressedPages;
    this.hopelessPages += other.hopelessPages;
    this.savedBytes += other.savedBytes;
  }
}

/**
 * Tells whether the pool may grow by another group, after compacting it if need be. Recompression can make a pool
 * larger: the objects that it frees leave gaps in pages that others still use.
 */
export function makeLeeway({ limit, pools, counters }: Core): boolean {
  while (limit.overshootBytes > LEEWAY_BYTES) {
    const freedPages = pools.compact(MAX_GROUP_PAGES);
    if (freedPages === 0) return false;
    counters.pagesCompacted += freedPages;
  }
  return true;
}

/** A page as it was when its job began. */
interface Member {
  readonly entry: number;
  readonly position: number;
  readonly form: number;
  readonly reference: number;
}

/** Replaces the content of a few entries by one denser object or group, if that saves memory. */
export class Regrouping {
  private readonly result = new RecompressionResult();

  constructor(
    private readonly core: Core,
    private readonly recipe: Recipe,
  ) {}

  /** `cpuMs` is the time that the lane spent. */
  run(batch: readonly number[], lane: Lane): Promise<{ result: RecompressionResult; cpuMs: number }> {
    const { entries, pools } = this.core;
    return entries.watching(async (alive) => {
      const members = this.readInto(lane.input, batch);
      if (members.length === 0) return { result: this.result, cpuMs: 0 };
      for (const { entry } of members) alive.add(entry);
      this.result.examinedPages += members.length;
      const encoded = await lane.encode(members.length, this.recipe.codecs);
      // Meanwhile pages may have been overwritten, written back, shared or made hot. Their positions are born dead.
      const unchanged = members.filter(
        ({ entry, form, reference }) =>
          alive.has(entry) && entries.form(entry) === form && entries.reference(entry) === reference,
      );
      if (this.pays(unchanged, encoded.length, members.length)) {
        const data = lane.output.subarray(0, encoded.length);
        const replace = (): void => this.replace(unchanged, data, encoded, members.length);
        if (makeLeeway(this.core)) unlessFaulty(() => pools.beyondBudget(replace));
      } else if (unchanged.length === members.length && this.recipe.isLastResort) this.giveUp(members);
      return { result: this.result, cpuMs: encoded.cpuMs };
    });
  }

  private readInto(input: Uint8Array, batch: readonly number[]): Member[] {
    const { entries, pages } = this.core;
    const members: Member[] = [];
    for (const entry of batch) {
      const position = members.length;
      const page = new Uint8Array(input.buffer, input.byteOffset + position * PAGE_SIZE, PAGE_SIZE);
      unlessFaulty(() => {
        pages.read(entry, page);
        members.push({ entry, position, form: entries.form(entry), reference: entries.reference(entry) });
      });
    }
    return members;
  }

  private pays(members: readonly Member[], length: number, pageCount: number): boolean {
    if (length === 0 || length >= this.recipe.thresholdBytes * pageCount) return false;
    const freed = this.freedBy(members);
    const sum = (sizes: number[]): number => sizes.reduce((total, size) => total + size, 0);
    // Where a driver rounds up a lot, more bytes can take less memory; but the cgroup is charged for the bytes.
    if (length > sum(freed.map((home) => home.length))) return false;
    return this.core.pools.current.footprint(length) < sum(freed.map((home) => home.pool.footprint(home.length)));
  }

  /** The objects and groups that would be freed if all these pages left them. */
  private freedBy(members: readonly Member[]): { pool: Pool; length: number }[] {
    const { entries, groups, pools } = this.core;
    const leaving = new Map<number, number>();
    const freed = [];
    for (const { entry, reference } of members) {
      if (entries.kind(entry) === Kind.grouped) leaving.set(reference, (leaving.get(reference) ?? 0) + 1);
      else freed.push({ pool: pools.get(entries.poolId(entry)), length: entries.length(entry) });
    }
    for (const [group, count] of leaving) {
      if (count < groups.liveCount(group)) continue;
      freed.push({ pool: pools.get(groups.poolId(group)), length: groups.length(group) });
    }
    return freed;
  }

  private replace(members: readonly Member[], data: Uint8Array, encoded: Encoded, pageCount: number): void {
    const { contents, groups, accounts, cgroups } = this.core;
    const { priority } = this.recipe;
    const chargedBefore = cgroups.root.chargedBytes;
    if (pageCount === 1) {
      if (contents.replaceByObject(members[0].entry, data, encoded.encoding, priority) < 0) return;
    } else {
      const group = groups.create({ ...encoded, data, pageCount }, accounts.of(members[0].entry));
      if (group < 0) return;
      for (const { entry, position } of members) {
        contents.detach(entry);
        contents.attach(entry, formOf(Kind.grouped, position, 0, 0, priority), group);
      }
    }
    this.core.limit.notePeak();
    this.result.recompressedPages += members.length;
    this.result.savedBytes += chargedBefore - cgroups.root.chargedBytes;
  }

  private giveUp(members: readonly Member[]): void {
    for (const { entry } of members) this.core.contents.markHopeless(entry);
    this.result.hopelessPages += members.length;
  }
}
