import { allFinished } from '#system';
import { BackingError } from '../store/backing-error.js';
import type { BackingRecord, Placement } from '../store/backing-store.js';
import { Backlog } from './backlog.js';
import { fieldOf, runOf, type Keyspace } from './keyspace.js';
import { ReleaseQueue } from './release-queue.js';
import type { Router } from './router.js';

/** At most 128 MiB of pages are under way in each direction. */
const MAX_RECORDS_UNDER_WAY = 32_768;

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

  private firstOwnLocation: number | undefined;
  /** Apart, so that reads go on while a server takes no writes. */
  private readonly reads = new Backlog(MAX_RECORDS_UNDER_WAY);
  private readonly writes = new Backlog(MAX_RECORDS_UNDER_WAY);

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

  /** Whether a record at this location is from before the store was opened. */
  isInherited(location: number): boolean {
    return location < (this.firstOwnLocation ?? this.nextLocation);
  }

  release({ location, length }: Placement): void {
    this.liveBytes -= length;
    this.releases.add(location, 1);
  }

  async write(records: readonly BackingRecord[]): Promise<number[]> {
    this.firstOwnLocation ??= this.nextLocation;
    const locations = records.map(() => this.nextLocation++);
    try {
      await this.forEachRun(locations, (run, members) => {
        const values = members.flatMap((member) => [fieldOf(locations[member]), asBuffer(records[member].data)]);
        const { replicas, timeoutMs } = this.settings;
        const command = { name: 'hset', key: this.keyspace.keyOf(run), values, lane: 'write', replicas } as const;
        return this.writes.run(members.length, () => this.router.send(command, timeoutMs));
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
    const locations = placements.map(({ location }) => location);
    const records = new Array<Uint8Array>(placements.length);
    await this.forEachRun(locations, async (run, members) => {
      const key = this.keyspace.keyOf(run);
      const values = members.map((member) => fieldOf(locations[member]));
      const send = (): Promise<(Buffer | null)[]> =>
        this.router.send({ name: 'hmget', key, values, lane: 'read' }, this.settings.timeoutMs);
      const replies = await this.releases.whileReading(run, () => this.reads.run(members.length, send));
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
    await allFinished([...runs].map(([run, members]) => transfer(run, members)));
  }
}

/** ioredis would send any other kind of array as text. */
function asBuffer(data: Uint8Array): Buffer {
  return Buffer.from(data.buffer, data.byteOffset, data.length);
}
