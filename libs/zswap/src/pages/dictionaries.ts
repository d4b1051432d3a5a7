// An account has up to two dictionaries, on shelves 1 and 2: the one that new pages get, and the one before it. A page
// or a group names the shelf, so it can only ever use a dictionary of its own account.
//
// A dictionary enters the pool, and its account's charge, with its first page, and leaves with its last.
import type { Catalog } from '../catalog.js';
import { Encoding } from '../codecs/codec.js';
import { checksumOf } from '../codecs/packed-page.js';
import { DECODER_BYTES, dictionaryEngine, type Dictionary } from '../codecs/zstd-dictionaries.js';
import { unlessFaulty } from '../errors.js';
import type { PoolSet } from '../pools/pool-set.js';
import { NO_MEMORY } from '../pools/pool.js';
import type { Account } from './accounts.js';

export const NO_SHELF = 0;
export const SHELVES = [1, 2];

/** What the catalog says of a dictionary, under `dictionary/ACCOUNT/SHELF`. A note that no page needs means nothing. */
interface DictionaryNote {
  readonly generation: number;
  readonly length: number;
  readonly checksum: number;
  readonly poolId: number;
  readonly reference: number;
}

export class ShelvedDictionary {
  /** Objects and groups. */
  userCount = 0;
  home: Pick<DictionaryNote, 'poolId' | 'reference'> | undefined;
  /** The copy that codecs work with. After a recovery it is read from the pool when it is first needed. */
  loaded: Dictionary | undefined;

  constructor(
    readonly account: Account,
    readonly shelf: number,
    readonly facts: Pick<DictionaryNote, 'generation' | 'length' | 'checksum'>,
  ) {}
}

let lastId = 0;

export class Dictionaries {
  /** Those that are in the pool. */
  readonly stored = new Set<ShelvedDictionary>();
  storedBytes = 0;

  private readonly shelves = new WeakMap<Account, (ShelvedDictionary | undefined)[]>();

  constructor(
    private readonly pools: PoolSet,
    private readonly catalog?: Catalog,
  ) {}

  /** The copies outside the pool. */
  get metadataBytes(): number {
    let sum = 0;
    for (const { loaded } of this.stored) if (loaded) sum += loaded.bytes.length + DECODER_BYTES;
    return sum;
  }

  on(account: Account, shelf: number): ShelvedDictionary | undefined {
    return this.shelves.get(account)?.[shelf];
  }

  /** The one for the account's next pages, if it has one that can be read. */
  newest(account: Account): ShelvedDictionary | undefined {
    const [, first, second] = this.shelves.get(account) ?? [];
    const newest = !first || (second && second.facts.generation > first.facts.generation) ? second : first;
    return newest && unlessFaulty(() => this.load(newest)) && newest;
  }

  /** A shelf whose dictionary, if there is one, no page uses. */
  freeShelf(account: Account): number | undefined {
    return SHELVES.find((shelf) => !this.on(account, shelf)?.home);
  }

  /** Makes these bytes the account's newest dictionary, if it has a free shelf. */
  add(account: Account, bytes: Uint8Array): ShelvedDictionary | undefined {
    const shelf = this.freeShelf(account);
    if (shelf === undefined) return undefined;
    const generation = 1 + Math.max(...SHELVES.map((other) => this.on(account, other)?.facts.generation ?? 0));
    const added = this.shelve(account, shelf, { generation, length: bytes.length, checksum: checksumOf(bytes) });
    added.loaded = shareable(bytes);
    return added;
  }

  /** What decodes the pages that name this shelf. Without it they fail their checksums. */
  at(account: Account, shelf: number): Dictionary | undefined {
    const dictionary = this.on(account, shelf);
    return dictionary && this.load(dictionary);
  }

  /** Gives nothing if the pool's copy is damaged. */
  load(dictionary: ShelvedDictionary): Dictionary | undefined {
    const { loaded, home, facts } = dictionary;
    if (loaded || !home) return loaded;
    const bytes = new Uint8Array(facts.length);
    const isRead = this.pools.get(home.poolId).read(home.reference, bytes.length, Encoding.raw, bytes);
    if (isRead && checksumOf(bytes) === facts.checksum) dictionary.loaded = shareable(bytes);
    return dictionary.loaded;
  }

  /** Runs `store`, which makes a user of the dictionary, with that in the current pool. Negative if either fails. */
  storeWith(dictionary: ShelvedDictionary | undefined, store: () => number): number {
    if (!dictionary) return store();
    if (!this.pin(dictionary)) return NO_MEMORY;
    try {
      return store();
    } finally {
      this.release(dictionary.account, dictionary.shelf);
    }
  }

  /** Puts the dictionary in the current pool and keeps it until `release`. False if it is gone, or finds no room. */
  pin(dictionary: ShelvedDictionary): boolean {
    if (this.on(dictionary.account, dictionary.shelf) !== dictionary) return false;
    if (dictionary.home?.poolId !== this.pools.current.id && !this.moveToCurrentPool(dictionary)) return false;
    dictionary.userCount++;
    return true;
  }

  hold(account: Account, shelf: number): void {
    if (shelf !== NO_SHELF) (this.on(account, shelf) as ShelvedDictionary).userCount++;
  }

  release(account: Account, shelf: number): void {
    const dictionary = shelf === NO_SHELF ? undefined : (this.on(account, shelf) as ShelvedDictionary);
    if (dictionary && --dictionary.userCount === 0) this.drop(dictionary);
  }

  /** Keeps a dictionary that the last process left, if `adoptObject` keeps its bytes. */
  adopt(
    account: Account,
    shelf: number,
    adoptObject: (poolId: number, reference: number, length: number) => boolean,
  ): boolean {
    if (shelf === NO_SHELF || this.on(account, shelf)) return true;
    const note = account.device && this.catalog?.get<DictionaryNote>(keyOf(account, shelf));
    if (!note || !adoptObject(note.poolId, note.reference, note.length)) return false;
    this.enter(this.shelve(account, shelf, note), note);
    return true;
  }

  /** Ends a recovery, in which all pages of a dictionary may have turned out damaged. */
  dropUnused(): void {
    for (const dictionary of this.stored) if (dictionary.userCount === 0) this.drop(dictionary);
  }

  private shelve(account: Account, shelf: number, facts: ShelvedDictionary['facts']): ShelvedDictionary {
    const shelves = this.shelves.get(account) ?? [];
    this.shelves.set(account, shelves);
    return (shelves[shelf] = new ShelvedDictionary(account, shelf, facts));
  }

  /** The catalog names the new copy before the old one is freed. */
  private moveToCurrentPool(dictionary: ShelvedDictionary): boolean {
    const { account, shelf, facts, home: oldHome } = dictionary;
    const pool = this.pools.current;
    const loaded = this.load(dictionary);
    const home = { poolId: pool.id, reference: loaded ? pool.put(loaded.bytes) : NO_MEMORY };
    if (home.reference < 0) return false;
    try {
      this.catalog?.set(keyOf(account, shelf), { ...facts, ...home } satisfies DictionaryNote);
    } catch (error) {
      pool.free(home.reference, facts.length);
      throw error;
    }
    if (oldHome) this.leave(dictionary);
    this.enter(dictionary, home);
    return true;
  }

  private enter(dictionary: ShelvedDictionary, home: ShelvedDictionary['home']): void {
    dictionary.home = home;
    dictionary.account.charge(dictionary.facts.length);
    this.stored.add(dictionary);
    this.storedBytes += dictionary.facts.length;
  }

  private leave(dictionary: ShelvedDictionary): void {
    const { home, facts, account } = dictionary;
    if (home) this.pools.free(home.poolId, home.reference, facts.length);
    dictionary.home = undefined;
    account.charge(-facts.length);
    this.stored.delete(dictionary);
    this.storedBytes -= facts.length;
  }

  private drop(dictionary: ShelvedDictionary): void {
    this.leave(dictionary);
    (this.shelves.get(dictionary.account) as unknown[])[dictionary.shelf] = undefined;
    if (dictionary.loaded) dictionaryEngine()?.forget(dictionary.loaded.id);
  }
}

function keyOf({ id }: Account, shelf: number): string {
  return `dictionary/${id}/${shelf}`;
}

function shareable(bytes: Uint8Array): Dictionary {
  const copy = new Uint8Array(new SharedArrayBuffer(bytes.length));
  copy.set(bytes);
  return { id: ++lastId, bytes: copy };
}
