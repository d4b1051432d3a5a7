import { PAGE_SIZE, type Clock } from '#system';
import { Encoding } from '../codecs/codec.js';
import type { Codec } from '../codecs/codecs.js';
import { LANE_PAGES, type Lane } from '../codecs/lane.js';
import { squeezeEach } from '../codecs/squeezed-page.js';
import type { Counters } from '../counters.js';
import { unlessFaulty } from '../errors.js';
import type { Account } from '../pages/accounts.js';
import { NO_SHELF, type ShelvedDictionary } from '../pages/dictionaries.js';
import { Flag, Kind } from '../pages/entry-table.js';
import { pageOf } from '../pages/folio.js';
import type { PageTables } from '../pages/page-tables.js';
import type { Compactor } from './compactor.js';
import type { RecompressionSettings } from './recompression-settings.js';
import type { Trainer } from './trainer.js';

/** Higher levels cost five times the CPU for a tenth more. */
const QUICK_LEVEL = 3;
/** A page that stays larger than this is the first to be written back. */
const POOR_BYTES = (3 * PAGE_SIZE) / 4;
/** How many pages are squeezed in one step on the main thread. */
const DIRECT_PAGES = 8;
const DIRECT_BYTES = DIRECT_PAGES * PAGE_SIZE;
/** How many pages one batch may pass over. */
const MAX_LRU_STEPS = 512;

/** A page as it was when its batch began. */
interface Member {
  /** The entry on the LRU, and the one that has its bytes. They differ for a page that is shared. */
  readonly entry: number;
  readonly content: number;
  readonly form: number;
  readonly reference: number;
}

interface Batch {
  readonly account: Account;
  readonly codec: Codec;
  readonly dictionary: ShelvedDictionary | undefined;
  readonly members: Member[];
}

/** What a batch has saved of the pool's bytes; `undefined` if the pool has no room for the results. */
type Saved = number | undefined;

/** Makes an account's pages denser, oldest first, with a codec that is quick to write and to read. */
export class Squeezer {
  private readonly direct = { input: new Uint8Array(DIRECT_BYTES), output: new Uint8Array(DIRECT_BYTES) };

  constructor(
    private readonly tables: PageTables,
    private readonly trainer: Trainer,
    private readonly compactor: Compactor,
    private readonly counters: Counters,
    private readonly clock: Clock,
    private readonly settings: () => RecompressionSettings,
  ) {}

  get isOn(): boolean {
    const { automatic, codecs } = this.settings();
    return automatic && codecs.length > 0;
  }

  /** Squeezes a few pages on this thread. */
  squeezeNow(account: Account): Saved {
    if (!this.compactor.makeLeeway()) return undefined;
    const { input, output } = this.direct;
    const startMs = this.clock.nowMs();
    const batch = this.gather(account, input, DIRECT_PAGES);
    const pages = input.subarray(0, batch.members.length * PAGE_SIZE);
    const lengths = squeezeEach(pages, batch.codec, batch.dictionary?.loaded, output);
    const saved = this.apply(batch, lengths, output, () => true);
    this.counters.recompressCpuMs += this.clock.nowMs() - startMs;
    return saved;
  }

  /** Squeezes a batch on the lane's thread. Once `stop` is aborted, the result is dropped. */
  async squeezeOn(lane: Lane, account: Account, stop: AbortSignal): Promise<Saved> {
    if (!this.compactor.makeLeeway()) return undefined;
    return this.tables.entries.watching(async (alive) => {
      let startMs = this.clock.nowMs();
      const batch = this.gather(account, lane.input, LANE_PAGES);
      const { members, codec, dictionary } = batch;
      if (members.length === 0) return 0;
      for (const { entry, content } of members) alive.add(entry).add(content);
      const gatheringMs = this.clock.nowMs() - startMs;
      const { lengths, cpuMs } = await lane.squeeze(members.length, codec, dictionary?.loaded);
      if (stop.aborted) return 0;
      startMs = this.clock.nowMs();
      const saved = this.apply(batch, lengths, lane.output, (member) => this.isUnchanged(member, alive));
      this.counters.recompressCpuMs += gatheringMs + cpuMs + this.clock.nowMs() - startMs;
      return saved;
    });
  }

  /** zstd if it is among the secondary codecs, and otherwise the last of them. */
  private get codec(): Codec {
    const { codecs } = this.settings();
    const { algo, level } = codecs.find((codec) => codec.algo === 'zstd') ?? codecs[codecs.length - 1];
    return { algo, level: Math.min(level, QUICK_LEVEL) };
  }

  /** Reads the next pages that could gain into `input`. They are all the account's own, or all shared. */
  private gather(account: Account, input: Uint8Array, maxPages: number): Batch {
    const { entries, pages, dictionaries } = this.tables;
    const { lru, tally } = account;
    const { codec } = this;
    const dictionary = codec.algo === 'zstd' ? dictionaries.newest(account) : undefined;
    const members: Member[] = [];
    let isShared = false;
    for (let step = 0; step < MAX_LRU_STEPS && members.length < maxPages && lru.unexamined !== 0; step++) {
      const entry = lru.unexamined;
      const content = entries.contentOf(entry);
      const isDue = this.couldGain(content, content === entry ? dictionary : undefined);
      if (isDue && dictionary && members.length > 0 && isShared !== (content !== entry)) break;
      lru.examine();
      if (!isDue) continue;
      unlessFaulty(() => {
        pages.read(content, pageOf(input, members.length));
        members.push({ entry, content, form: entries.form(content), reference: entries.reference(content) });
        isShared = content !== entry;
      });
    }
    if (this.trainer.mayServe(account, [codec]))
      this.trainer.offer(account, members.length, tally.hot - tally.hopeless);
    return { account, codec, dictionary: isShared ? undefined : dictionary, members };
  }

  private couldGain(content: number, dictionary: ShelvedDictionary | undefined): boolean {
    const { entries, contents } = this.tables;
    if (entries.kind(content) !== Kind.object || entries.priority(content) > 0) return false;
    if (entries.has(content, Flag.hopeless)) return false;
    const shelf = dictionary?.shelf ?? NO_SHELF;
    return !entries.isSqueezed(content) || (shelf !== NO_SHELF && contents.shelfOf(content) !== shelf);
  }

  /** Meanwhile a page may have been overwritten, written back, shared or recompressed. */
  private isUnchanged({ entry, content, form, reference }: Member, alive: Set<number>): boolean {
    const { entries } = this.tables;
    if (!alive.has(entry) || !alive.has(content) || entries.contentOf(entry) !== content) return false;
    return entries.form(content) === form && entries.reference(content) === reference;
  }

  private apply(batch: Batch, lengths: number[], output: Uint8Array, isCurrent: (member: Member) => boolean): Saved {
    const { entries, contents } = this.tables;
    const { lru } = batch.account;
    let savedBytes = 0;
    for (const [index, member] of batch.members.entries()) {
      if (!isCurrent(member)) continue;
      const { entry, content } = member;
      const oldLength = entries.length(content);
      const pays = this.pays(content, lengths[index]);
      if (
        pays &&
        !this.replace(content, output.subarray(index * PAGE_SIZE, index * PAGE_SIZE + lengths[index]), batch)
      ) {
        lru.unexamined = entry;
        return undefined;
      }
      savedBytes += oldLength - entries.length(content);
      if (entries.length(content) <= POOR_BYTES) continue;
      if (!pays && !entries.isSqueezed(content)) contents.markHopeless(content);
      if (!entries.has(entry, Flag.referenced)) lru.demote(entry);
    }
    return savedBytes;
  }

  /** The result must win twice: in bytes, which the cgroup is charged for, and in memory, which the driver rounds up. */
  private pays(content: number, length: number): boolean {
    const { entries, pools } = this.tables;
    const oldLength = entries.length(content);
    if (length === 0 || length >= oldLength) return false;
    return pools.current.footprint(length) < pools.get(entries.poolId(content)).footprint(oldLength);
  }

  private replace(content: number, data: Uint8Array, { codec, dictionary }: Batch): boolean {
    const { entries, contents, pools } = this.tables;
    const [oldLength, wasSqueezed] = [entries.length(content), entries.isSqueezed(content)];
    const store = (): number =>
      contents.replaceBySqueezed(content, { data, encoding: Encoding[codec.algo] }, 0, dictionary);
    if (!this.compactor.makeLeeway() || unlessFaulty(() => pools.beyondBudget(store)) !== 0) return false;
    if (!wasSqueezed) this.counters.recompressedPages++;
    this.counters.recompressSavedBytes += oldLength - data.length;
    return true;
  }
}
