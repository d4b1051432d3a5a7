import { allFinished } from '#system';
import { BackingError } from '../store/backing-error.js';
import type { BackingRecord, Placement } from '../store/backing-store.js';
import { fieldOf, runOf, type Keyspace } from './keyspace.js';
import { ReleaseQueue } from './release-queue.js';
import type { Router } from './router.js';

/** 256 MiB of pages at most wait for the servers. */
const MAX_RECORDS_UNDER_WAY = 65_536;

export interface RecordHashesSettings {
  /** Such as "Redis at 127.0.0.1:6379". */
  readonly label: string;
  readonly timeoutMs: number;
  /** For work that can be left for later. */
  readonly briefTimeoutMs: number;
  readonly replicas: number;
  warn(message: string): void;
}

/** Writes, reads and deletes records in the hashes of one epoch. */
export class RecordHashes {
  nextLocation = 0;
  liveBytes = 0;
  readonly releases: ReleaseQueue;

  private recordsUnderWay = 0;

  constructor(
    private readonly router: Router,
    private readonly keyspace: Keyspace,
    private readonly settings: RecordHashesSettings,
  ) {
    this.releases = new ReleaseQueue(
      (run, values) =>
        router.send({ name: 'hdel', key: keyspace.keyOf(run), values, lane: 'write' }, settings.briefTimeoutMs),
      settings.warn,
    );
  }

  adopt({ location, length }: Placement): void {
    this.nextLocation = Math.max(this.nextLocation, location + 1);
    this.liveBytes += length;
  }

  release({ location, length }: Placement): void {
    this.liveBytes -= length;
    this.releases.add(location, 1);
  }

  async write(records: readonly BackingRecord[]): Promise<number[]> {
    this.checkBacklog(records.length);
    const locations = records.map(() => this.nextLocation++);
    try {
      await this.forEachRun(locations, (run, members) => {
        const values = members.flatMap((member) => [fieldOf(locations[member]), asBuffer(records[member].data)]);
        const { replicas, timeoutMs } = this.settings;
        return this.router.send(
          { name: 'hset', key: this.keyspace.keyOf(run), values, lane: 'write', replicas },
          timeoutMs,
        );
      });
    } catch (error) {
      // Any of them may have arrived.
      this.releases.add(locations[0], locations.length);
      throw error;
    }
    for (const { data } of records) this.liveBytes += data.length;
    return locations;
  }

  async read(placements: readonly Placement[]): Promise<Uint8Array[]> {
    this.checkBacklog(placements.length);
    const locations = placements.map(({ location }) => location);
    const records = new Array<Uint8Array>(placements.length);
    await this.forEachRun(locations, async (run, members) => {
      const key = this.keyspace.keyOf(run);
      const values = members.map((member) => fieldOf(locations[member]));
      const replies = await this.releases.whileReading(run, () =>
        this.router.send<(Buffer | null)[]>({ name: 'hmget', key, values, lane: 'read' }, this.settings.timeoutMs),
      );
      members.forEach((member, position) => {
        records[member] = this.checked(replies[position], placements[member], key);
      });
    });
    return records;
  }

  private checked(reply: Buffer | null, { slot, length }: Placement, key: string): Uint8Array {
    if (reply?.length === length) return reply;
    const fate = reply ? `has ${reply.length} bytes instead of ${length}` : 'is gone: evicted, or lost with a server';
    throw new BackingError(`${this.settings.label}: the record of slot ${slot} in ${key} ${fate}`);
  }

  private checkBacklog(recordCount: number): void {
    if (this.recordsUnderWay > 0 && this.recordsUnderWay + recordCount > MAX_RECORDS_UNDER_WAY) {
      throw new BackingError(`${this.settings.label}: ${this.recordsUnderWay} records are waiting already`, 'EBUSY');
    }
  }

  /** Calls `transfer` once for each run, with the positions of the locations that belong to it. */
  private async forEachRun(
    locations: readonly number[],
    transfer: (run: number, members: number[]) => Promise<unknown>,
  ): Promise<void> {
    const runs = new Map<number, number[]>();
    locations.forEach((location, member) => {
      const members = runs.get(runOf(location));
      if (members) members.push(member);
      else runs.set(runOf(location), [member]);
    });
    this.recordsUnderWay += locations.length;
    try {
      await allFinished([...runs].map(([run, members]) => transfer(run, members)));
    } finally {
      this.recordsUnderWay -= locations.length;
    }
  }
}

/** ioredis would send any other kind of array as text. */
function asBuffer(data: Uint8Array): Buffer {
  return Buffer.from(data.buffer, data.byteOffset, data.length);
}
