import { setTimeout as sleep } from 'node:timers/promises';
import { BackingError } from '../store/backing-error.js';
import type {
  BackingMemento,
  BackingRecord,
  BackingStore,
  Placement,
  PlacementIndex,
  StoreContext,
} from '../store/backing-store.js';
import { checkRecords } from '../store/check-records.js';
import { inspectServers, sweepKeys } from './housekeeping.js';
import { FORMAT_VERSION, Keyspace } from './keyspace.js';
import { RecordHashes } from './record-hashes.js';
import { nameOf, parseNodes, type NodeAddress, type RedisOptions } from './redis-options.js';
import { Router } from './router.js';

const DEFAULT_NAMESPACE = 'zswapd';
const DEFAULT_TIMEOUT_MS = 10_000;
/** Starting, stopping and deleting go on without the servers, so they wait no longer than this. */
const BRIEF_TIMEOUT_MS = 2000;
const HOUSEKEEPING_RETRY_MS = 1000;

/** Two stores for one device would sweep each other's keys. Between daemons, the instance id keeps them apart. */
const claimsInUse = new Set<string>();

interface OpenRedis {
  readonly router: Router;
  readonly keyspace: Keyspace;
  readonly hashes: RecordHashes;
  readonly claim: string;
  isSealed?: boolean;
}

/** Keeps records in Redis or Valkey, alone or as a cluster. A record's location is its serial number. */
export class RedisStore implements BackingStore {
  readonly type = 'redis';

  private readonly seeds: NodeAddress[];
  private readonly label: string;
  private readonly timeoutMs: number;
  private readonly briefTimeoutMs: number;
  private opened: OpenRedis | undefined;

  constructor(
    private readonly options: RedisOptions,
    private readonly context: StoreContext,
  ) {
    this.seeds = parseNodes(options);
    this.label = `Redis at ${this.seeds.map(nameOf).join(', ')}`;
    this.timeoutMs = options.timeoutMs ?? DEFAULT_TIMEOUT_MS;
    this.briefTimeoutMs = Math.min(this.timeoutMs, BRIEF_TIMEOUT_MS);
    if (!(this.timeoutMs >= 1 && this.timeoutMs < 2 ** 31)) {
      throw new RangeError(`The timeoutMs of a Redis store must be from 1 to ${2 ** 31 - 1}, not ${this.timeoutMs}`);
    }
  }

  get usedBytes(): number {
    return this.opened?.hashes.liveBytes ?? 0;
  }

  get metadataBytes(): number {
    return this.opened?.hashes.releases.metadataBytes ?? 0;
  }

  async open(_index: PlacementIndex, memento?: BackingMemento): Promise<void> {
    const keyspace = this.keyspaceFor(memento);
    const router = await Router.create(this.seeds, this.options, this.timeoutMs);
    const claim = `${this.label} ${keyspace.devicePrefix}`;
    if (claimsInUse.has(claim)) {
      throw new BackingError(`${this.label}: the keys ${keyspace.devicePrefix}* are in use by another device`, 'EBUSY');
    }
    claimsInUse.add(claim);

    const { label, timeoutMs, briefTimeoutMs } = this;
    const warn = (message: string): void => this.context.warn(message);
    const replicas = this.options.waitReplicas ?? 0;
    const hashes = new RecordHashes(router, keyspace, { label, timeoutMs, briefTimeoutMs, replicas, warn });
    hashes.nextLocation = Number(memento?.nextLocation ?? 0);
    const state = { router, keyspace, hashes, claim };
    try {
      const isInspected = await this.greet(state, memento);
      this.opened = state;
      void this.keepHouse(state, isInspected);
    } catch (error) {
      letGo(state);
      throw error;
    }
  }

  adopt(placement: Placement): void {
    this.state.hashes.adopt(placement);
  }

  async write(records: readonly BackingRecord[]): Promise<number[]> {
    checkRecords(records, this.context.sizeBytes);
    return this.state.hashes.write(records);
  }

  async read(placements: readonly Placement[]): Promise<Uint8Array[]> {
    return this.state.hashes.read(placements);
  }

  release(placement: Placement): void {
    // After the seal, the saved state may still point at the record.
    if (!this.opened?.isSealed) this.opened?.hashes.release(placement);
  }

  async probe(): Promise<void> {
    await this.state.router.reachMasters(this.timeoutMs);
  }

  async seal(): Promise<BackingMemento> {
    const { router, keyspace, hashes } = this.state;
    const memento = this.sealAtOnce();
    const command = { name: 'set', key: keyspace.sealKey, values: [1], replicas: this.options.waitReplicas };
    // Servers that are away may come back with every record. So the seal succeeds even if the mark cannot be set.
    const isMarked =
      hashes.liveBytes > 0 &&
      (await router.send({ ...command, lane: 'write' }, this.briefTimeoutMs).then(
        () => true,
        (error: Error) => this.complain('Cannot confirm that the stored pages are still there', error),
      ));
    return { ...memento, marked: Number(isMarked) };
  }

  sealAtOnce(): BackingMemento {
    const { keyspace, hashes } = this.state;
    this.state.isSealed = true;
    return {
      type: this.type,
      version: FORMAT_VERSION,
      prefix: keyspace.devicePrefix,
      epoch: keyspace.epoch,
      nextLocation: hashes.nextLocation,
      marked: 0,
    };
  }

  async close({ discard }: { readonly discard: boolean }): Promise<void> {
    const state = this.opened;
    if (!state) return;
    this.opened = undefined;
    try {
      if (!discard) return await state.hashes.releases.drain();
      state.hashes.releases.stop();
      await sweepKeys(state.router, state.keyspace.devicePrefix, () => false, this.briefTimeoutMs);
    } catch (error) {
      this.complain(`Cannot delete the keys ${state.keyspace.devicePrefix}*`, error as Error);
    } finally {
      letGo(state);
    }
  }

  private get state(): OpenRedis {
    if (!this.opened) throw new BackingError(`The store in ${this.label} is not open`, 'EBADF');
    return this.opened;
  }

  private keyspaceFor(memento: BackingMemento | undefined): Keyspace {
    const namespace = this.options.namespace ?? DEFAULT_NAMESPACE;
    if (!memento) return new Keyspace(namespace, this.context);
    const keyspace = new Keyspace(namespace, this.context, String(memento.epoch));
    if (memento.type !== this.type || memento.prefix !== keyspace.devicePrefix) {
      throw new BackingError(
        `${this.label}: the saved state is not about the keys ${keyspace.devicePrefix}*`,
        'ESTALE',
      );
    }
    if (memento.version !== FORMAT_VERSION) {
      throw new BackingError(
        `${this.label}: the saved keys have format version ${memento.version}; this zswapd knows ${FORMAT_VERSION}`,
        'EINVAL',
      );
    }
    return keyspace;
  }

  /** Returns whether the servers answered. Fails if they refuse us, or lack the pages that the memento describes. */
  private async greet({ router, keyspace }: OpenRedis, memento: BackingMemento | undefined): Promise<boolean> {
    try {
      await this.inspect(router, this.briefTimeoutMs);
      const lookUp = { name: 'exists', key: keyspace.sealKey, lane: 'read' } as const;
      if (memento?.marked && (await router.send(lookUp, this.briefTimeoutMs)) === 0) {
        throw new BackingError(`${this.label} no longer holds the pages that the saved state describes`, 'ESTALE');
      }
      return true;
    } catch (error) {
      if ((error as BackingError).code !== 'ETIMEDOUT') throw error;
      return this.complain('Pages stay in RAM until Redis answers', error as Error);
    }
  }

  private async inspect(router: Router, timeoutMs: number): Promise<void> {
    const warnings = await inspectServers(router, this.options.cluster ?? false, timeoutMs);
    for (const warning of warnings) this.context.warn(warning);
  }

  /** Inspects the servers once they answer, and deletes what earlier epochs left behind. */
  private async keepHouse(state: OpenRedis, isInspected: boolean): Promise<void> {
    const { router, keyspace } = state;
    for (; this.opened === state; await sleep(HOUSEKEEPING_RETRY_MS, undefined, { ref: false })) {
      try {
        if (!isInspected) await this.inspect(router, this.timeoutMs);
        isInspected = true;
        return await sweepKeys(router, keyspace.devicePrefix, (key) => keyspace.isCurrent(key), this.timeoutMs);
      } catch (error) {
        if (this.opened !== state || (error as BackingError).code === 'ETIMEDOUT') continue;
        return void this.complain('Cannot look for keys that an earlier run left behind', error as Error);
      }
    }
  }

  private complain(consequence: string, error: Error): false {
    this.context.warn(`${consequence}. ${error.message}`);
    return false;
  }
}

function letGo({ router, hashes, claim }: OpenRedis): void {
  hashes.releases.stop();
  router.close();
  claimsInUse.delete(claim);
}
