// A kill loses the deletions that were waiting, and the records of writes that no entry named yet. Their fields stay
// in Redis, and nothing leads to them.
import { setTimeout as sleep } from 'node:timers/promises';
import { ExtentSet } from '../extents/extent-set.js';
import { keysUnder } from './housekeeping.js';
import { RUN_LENGTH, type Keyspace } from './keyspace.js';
import type { RecordHashes } from './record-hashes.js';
import type { Router } from './router.js';

const LOCATIONS_PER_STEP = 4096;
const DELETION_WAIT_MS = 50;

export interface ScrubParts {
  readonly router: Router;
  readonly keyspace: Keyspace;
  readonly hashes: RecordHashes;
  readonly timeoutMs: number;
  /** Fails if the servers take no writes. */
  probe(): Promise<void>;
}

/** Deletes the device's keys of other epochs, and each record from an earlier run that is not at a live location. */
export async function* scrubKeys(parts: ScrubParts, liveLocations: Float64Array): AsyncGenerator<void> {
  const { router, keyspace, hashes, timeoutMs } = parts;
  const live = new ExtentSet();
  for (let index = 0; index < liveLocations.length; index++) {
    live.add(liveLocations[index], 1);
    if (index % LOCATIONS_PER_STEP === 0) yield;
  }
  const deadIn = async (key: string): Promise<number[]> => {
    const run = keyspace.runIn(key);
    if (run === undefined) return [];
    const fields = await router.send<Buffer[]>({ name: 'hkeys', key, lane: 'read' }, timeoutMs);
    const locations = fields.map((field) => run * RUN_LENGTH + Number(String(field)));
    return locations.filter((location) => hashes.isInherited(location) && !live.containsAny(location, 1));
  };

  for await (const keys of keysUnder(router, keyspace.devicePrefix, timeoutMs)) {
    const stale = keys.filter((key) => !keyspace.isCurrent(key));
    await Promise.all(stale.map((key) => router.send({ name: 'unlink', key, lane: 'write' }, timeoutMs)));
    for (;;) {
      yield;
      const dead = (await Promise.all(keys.map(deadIn))).flat();
      if (dead.length === 0) break;
      // The queue knows which runs are being read. It tries for ever, so the probe must tell if that is in vain.
      for (const location of dead) hashes.releases.add(location, 1);
      await parts.probe();
      await sleep(DELETION_WAIT_MS);
    }
  }
}
