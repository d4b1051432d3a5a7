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
import { READ_ONLY } from './connection.js';
import { inspectServers, probeWrites, sweepKeys } from './housekeeping.js';
import { FORMAT_VERSION, Keyspace } from './keyspace.js';
import { Marks } from './marks.js';
import { nameOf, parseNodeUrl, type NodeAddress } from './node-url.js';
import { RecordHashes } from './record-hashes.js';
import { plainOptions, type RedisOptions } from './redis-options.js';
import { Router } from './router.js';
import { scrubKeys } from './scrub.js';

const DEFAULT_NAMESPACE = 'zswapd';
const DEFAULT_TIMEOUT_MS = 10_000;
/** Starting, stopping and deleting go on without the servers, so they wait no longer than this. */
const BRIEF_TIMEOUT_MS = 2000;
/** After a kill, new records start this much further on, so that the old process's last commands cannot hit them. */
const LOCATIONS_PER_LIFE = 2 ** 30;
const HOUSEKEEPING_RETRY_MS = 1000;

/** Two stores for one device would sweep each other's keys. Between daemons, the instance id keeps them apart. */
const claimHolders = new Map<string, Router>();

interface OpenRedis {
  readonly router: Router;
  readonly keyspace: Keyspace;
  readonly hashes: RecordHashes;
  readonly marks: Marks;
  readonly claim: string;
  isSealed?: boolean;
}

/** Keeps records in Redis or Valkey, alone or as a cluster. A record's location is its serial number. */
export class RedisStore implements BackingStore {
  readonly type = 'redis';

  private readonly options: RedisOptions;
  private readonly seeds: NodeAddress[];
  private readonly label: string;
  private readonly timeoutMs: number;
  private readonly briefTimeoutMs: number;
  private opening: OpenRedis | undefined;
  private opened: OpenRedis | undefined;
  private closeCount = 0;

  constructor(
    options: RedisOptions,
    private readonly context: StoreContext,
  ) {
    this.options = plainOptions(options);
    const { nodes, database } = this.options;
    this.seeds = nodes.map((node) => parseNodeUrl(node).address);
    this.label = `Redis at ${this.seeds.map(nameOf).join(', ')}${database ? ` (database ${database})` : ''}`;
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
    const { closeCount } = this;
    const keyspace = this.keyspaceFor(memento);
    const router = await Router.create(this.seeds, this.options, this.timeoutMs);
    if (this.closeCount !== closeCount) throw this.notOpen();
    const state = (this.opening = this.assemble(router, keyspace));
    state.hashes.nextLocation = Number(memento?.nextLocation ?? 0);
    try {
      const isInspected = await this.greet(state, memento);
      if (this.closeCount !== closeCount) throw this.notOpen();
      this.opened = state;
      void this.keepHouse(state, isInspected, memento);
    } catch (error) {
      letGo(state);
      throw error;
    } finally {
      this.opening = undefined;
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

  scrub(liveLocations: Float64Array): AsyncGenerator<void> {
    return scrubKeys({ ...this.state, timeoutMs: this.timeoutMs, probe: () => this.probe() }, liveLocations);
  }

  async probe(): Promise<void> {
    const { router, keyspace } = this.state;
    await probeWrites(router, keyspace, this.options.waitReplicas, this.timeoutMs);
  }

  async seal(): Promise<BackingMemento> {
    const { hashes, marks } = this.state;
    const memento = this.sealAtOnce();
    if (hashes.liveBytes === 0) return memento;
    try {
      return {
        ...memento,
        marks: await marks.set(hashes.nextLocation, this.options.waitReplicas, this.briefTimeoutMs),
      };
    } catch (error) {
      // Servers that are away may come back with every record. So the seal succeeds without its marks.
      this.complain('Cannot confirm that the stored pages are still there', error as Error);
      return memento;
    }
  }

  sealAtOnce(): BackingMemento {
    this.state.isSealed = true;
    return { ...this.describe(), nextLocation: this.state.hashes.nextLocation };
  }

  describe(): BackingMemento {
    const { keyspace, hashes } = this.state;
    return {
      type: this.type,
      version: FORMAT_VERSION,
      prefix: keyspace.devicePrefix,
      epoch: keyspace.epoch,
      nextLocation: hashes.nextLocation + LOCATIONS_PER_LIFE,
      ...(this.options.database ? { database: this.options.database } : {}),
    };
  }

  async close({ discard }: { readonly discard: boolean }): Promise<void> {
    this.closeCount++;
    if (this.opening) letGo(this.opening);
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
    if (!this.opened) throw this.notOpen();
    return this.opened;
  }

  private notOpen(): BackingError {
    return new BackingError(`The store in ${this.label} is not open`, 'EBADF');
  }

  /** Claims the device's keys, which `letGo` undoes. */
  private assemble(router: Router, keyspace: Keyspace): OpenRedis {
    const { label, timeoutMs, briefTimeoutMs } = this;
    const claim = `${label} ${keyspace.devicePrefix}`;
    if (claimHolders.has(claim)) {
      throw new BackingError(`${label}: the keys ${keyspace.devicePrefix}* are in use by another device`, 'EBUSY');
    }
    claimHolders.set(claim, router);
    const warn = (message: string): void => this.context.warn(message);
    const replicas = this.options.waitReplicas ?? 0;
    const hashes = new RecordHashes(router, keyspace, { label, timeoutMs, briefTimeoutMs, replicas, warn });
    return { router, keyspace, hashes, marks: new Marks(router, keyspace), claim };
  }

  private keyspaceFor(memento: BackingMemento | undefined): Keyspace {
    const namespace = this.options.namespace ?? DEFAULT_NAMESPACE;
    if (!memento) return new Keyspace(namespace, this.context);
    const keyspace = new Keyspace(namespace, this.context, String(memento.epoch));
    if (memento.type !== this.type || memento.prefix !== keyspace.devicePrefix) {
      throw new BackingError(
        `${this.label}: the saved state is not about the keys ${keyspace.devicePrefix}*`,
        'EINVAL',
      );
    }
    // In another database the pages would seem lost, and might be given up.
    if ((memento.database ?? 0) !== (this.options.database ?? 0))
      throw new BackingError(`${this.label}: the saved pages are in database ${memento.database ?? 0}`, 'EINVAL');
    if (memento.version !== FORMAT_VERSION) {
      throw new BackingError(
        `${this.label}: the saved keys have format version ${memento.version}; this zswapd knows ${FORMAT_VERSION}`,
        'EINVAL',
      );
    }
    return keyspace;
  }

  /** Returns whether the servers answered. Fails if they refuse us, or lack the pages that the memento describes. */
  private async greet(state: OpenRedis, memento: BackingMemento | undefined): Promise<boolean> {
    try {
      await this.inspect(state, memento, this.briefTimeoutMs);
      return true;
    } catch (error) {
      if ((error as BackingError).code !== 'ETIMEDOUT') throw error;
      return this.complain('Pages stay in RAM until Redis answers', error as Error);
    }
  }

  private async inspect(
    { router, marks }: OpenRedis,
    memento: BackingMemento | undefined,
    timeoutMs: number,
  ): Promise<void> {
    const { warnings, hasReplica } = await inspectServers(router, this.options.cluster ?? false, timeoutMs);
    for (const warning of warnings) this.context.warn(warning);
    if (memento && !(await marks.areIntact(memento, timeoutMs))) {
      if (hasReplica)
        throw new BackingError(`${this.label} is a replica, and lacks the saved state's pages`, READ_ONLY);
      const causes = 'a server was emptied, or has gone back to an older snapshot';
      throw new BackingError(
        `${this.label} no longer holds the pages that the saved state describes: ${causes}`,
        'ESTALE',
      );
    }
  }

  /** Inspects the servers once they answer, and deletes what earlier epochs left behind. */
  private async keepHouse(state: OpenRedis, isInspected: boolean, memento?: BackingMemento): Promise<void> {
    const { router, keyspace } = state;
    for (; this.opened === state; await sleep(HOUSEKEEPING_RETRY_MS, undefined, { ref: false })) {
      try {
        if (!isInspected) await this.inspect(state, memento, this.timeoutMs);
        isInspected = true;
        return await sweepKeys(router, keyspace.devicePrefix, (key) => keyspace.isCurrent(key), this.timeoutMs);
      } catch (error) {
        if (this.opened !== state || (error as BackingError).code === 'ETIMEDOUT') continue;
        const consequence = isInspected
          ? 'Cannot look for keys that an earlier run left behind'
          : 'Redis answers now, but cannot be relied on';
        return void this.complain(consequence, error as Error);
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
  if (claimHolders.get(claim) === router) claimHolders.delete(claim);
}
