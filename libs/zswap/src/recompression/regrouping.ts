import { PAGE_SIZE } from '#system';
import type { Codec } from '../codecs/codecs.js';
import type { Core } from '../core.js';
import { formOf, Kind } from '../entries/entry-table.js';
import { unlessFaulty } from '../errors.js';
import type { Encoded } from './encoding-job.js';
import type { Lane } from './worker-lanes.js';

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
        unlessFaulty(() => pools.beyondBudget(() => this.replace(unchanged, data, encoded, members.length)));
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
    return this.core.pools.current.footprint(length) < this.footprintOf(members);
  }

  /** The pool memory that would be freed if all these pages left their present homes. */
  private footprintOf(members: readonly Member[]): number {
    const { entries, groups, pools } = this.core;
    const leaving = new Map<number, number>();
    let sum = 0;
    for (const { entry, reference } of members) {
      if (entries.kind(entry) === Kind.grouped) leaving.set(reference, (leaving.get(reference) ?? 0) + 1);
      else sum += pools.get(entries.poolId(entry)).footprint(entries.length(entry));
    }
    for (const [group, count] of leaving) {
      if (count === groups.liveCount(group)) sum += pools.get(groups.poolId(group)).footprint(groups.length(group));
    }
    return sum;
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
    this.result.recompressedPages += members.length;
    this.result.savedBytes += chargedBefore - cgroups.root.chargedBytes;
  }

  private giveUp(members: readonly Member[]): void {
    for (const { entry } of members) this.core.contents.markHopeless(entry);
    this.result.hopelessPages += members.length;
  }
}
