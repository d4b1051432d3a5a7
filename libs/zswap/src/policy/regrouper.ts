import { PAGE_SIZE } from '#system';
import { Encoding } from '../codecs/codec.js';
import type { Codec } from '../codecs/codecs.js';
import type { Lane } from '../codecs/lane.js';
import { unlessFaulty } from '../errors.js';
import type { GroupImage } from '../pages/cold-groups.js';
import type { ShelvedDictionary } from '../pages/dictionaries.js';
import { formOf, Kind } from '../pages/entry-table.js';
import type { PageTables } from '../pages/page-tables.js';
import type { Pool } from '../pools/pool.js';
import type { Compactor } from './compactor.js';
import type { PoolLimit } from './pool-limit.js';

/** How a batch is to be recompressed. */
export interface RecompressionPlan {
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
export class Regrouper {
  constructor(
    private readonly tables: PageTables,
    private readonly compactor: Compactor,
    private readonly limit: PoolLimit,
  ) {}

  /** Adds what it did to `result`, and resolves to the CPU time that the lane spent, in milliseconds. */
  run(batch: readonly number[], plan: RecompressionPlan, lane: Lane, result: RecompressionResult): Promise<number> {
    const { entries, pools } = this.tables;
    return entries.watching(async (alive) => {
      const members = this.readInto(lane.input, batch);
      if (members.length === 0) return 0;
      for (const { entry } of members) alive.add(entry);
      result.examinedPages += members.length;
      const dictionary = this.dictionaryFor(members);
      const encoded = await lane.encode(members.length, plan.codecs, dictionary?.loaded);
      // Meanwhile pages may have been overwritten, written back, shared or made hot. Their positions stay empty.
      const unchanged = members.filter(
        ({ entry, form, reference }) =>
          alive.has(entry) && entries.form(entry) === form && entries.reference(entry) === reference,
      );
      const pays = this.pays(unchanged, encoded.length);
      if (pays && encoded.length < plan.thresholdBytes * members.length) {
        const image = { ...encoded, data: lane.output.subarray(0, encoded.length), pageCount: members.length };
        const used = encoded.encoding === Encoding.zstd ? dictionary : undefined;
        const replace = (): void => this.replace(unchanged, image, used, plan.priority, result);
        if (this.compactor.makeLeeway()) unlessFaulty(() => pools.beyondBudget(replace));
      } else if (!pays && plan.isLastResort && unchanged.length === members.length && this.standAlone(members)) {
        for (const { entry } of members) this.giveUpOn(entry, plan.priority, result);
      }
      return encoded.cpuMs;
    });
  }

  /** A group that has another account's page must do without, since that account may come to pay for it. */
  private dictionaryFor(members: readonly Member[]): ShelvedDictionary | undefined {
    const { accounts, dictionaries } = this.tables;
    const account = accounts.of(members[0].entry);
    return members.every(({ entry }) => accounts.of(entry) === account) ? dictionaries.newest(account) : undefined;
  }

  private giveUpOn(entry: number, priority: number, result: RecompressionResult): void {
    const { entries, accounts, contents } = this.tables;
    // A squeezed page has shrunk, so it is not incompressible. It only has nothing more to gain.
    if (entries.isSqueezed(entry)) return contents.markCold(entry, priority);
    contents.markHopeless(entry);
    result.hopelessPages++;
    const { device, lru } = accounts.of(entry);
    if (device && contents.isHuge(entry)) lru.demote(entry);
  }

  private readInto(input: Uint8Array, batch: readonly number[]): Member[] {
    const { entries, pages } = this.tables;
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

  private pays(members: readonly Member[], length: number): boolean {
    if (length === 0) return false;
    const freed = this.freedBy(members);
    const sum = (sizes: number[]): number => sizes.reduce((total, size) => total + size, 0);
    // The result must win twice: in bytes, which the cgroup is charged for, and in memory, which the driver rounds up.
    if (length > sum(freed.map((home) => home.length))) return false;
    return this.tables.pools.current.footprint(length) < sum(freed.map((home) => home.pool.footprint(home.length)));
  }

  /** Pages that leave others behind in their group free nothing, however well they compress. */
  private standAlone(members: readonly Member[]): boolean {
    const batch = members.map(({ entry }) => entry);
    return batch.every((entry) => this.tables.contents.neighbours(entry).every((other) => batch.includes(other)));
  }

  /** The objects and groups that would be freed if all these pages left them. */
  private freedBy(members: readonly Member[]): { pool: Pool; length: number }[] {
    const { entries, groups, pools } = this.tables;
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

  private replace(
    members: readonly Member[],
    image: GroupImage,
    dictionary: ShelvedDictionary | undefined,
    priority: number,
    result: RecompressionResult,
  ): void {
    const { contents, groups, accounts, dictionaries, pools } = this.tables;
    const pageBytes = (): number => pools.storedBytes - dictionaries.storedBytes;
    const bytesBefore = pageBytes();
    if (image.pageCount === 1) {
      if (contents.replaceBySqueezed(members[0].entry, image, priority, dictionary) < 0) return;
    } else {
      const group = groups.create(image, accounts.of(members[0].entry), dictionary);
      if (group < 0) return;
      for (const { entry, position } of members) {
        contents.replace(entry, formOf(Kind.grouped, position, 0, 0, priority), group);
      }
    }
    this.limit.track();
    result.recompressedPages += members.length;
    result.savedBytes += bytesBefore - pageBytes();
  }
}
