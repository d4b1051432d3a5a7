// NAMESPACE:INSTANCE:DEVICE:v1:EPOCH:RUN      a hash; field n holds the record at location RUN x 64 + n
// NAMESPACE:INSTANCE:DEVICE:v1:EPOCH:mark:N   a hash on each master, written at a stop; see marks.ts
// NAMESPACE:INSTANCE:DEVICE:v1:EPOCH:sealed   a string, which release 0.1.0 writes in place of the marks
//
// A run is one key so that every command names one key, which a reshard moves whole. A location is used once within
// an epoch, and each fresh start draws a new epoch, so whatever a server has under a name is the right record.
import { randomBytes } from 'node:crypto';
import type { StoreContext } from '../store/backing-store.js';

export const FORMAT_VERSION = 1;
export const RUN_LENGTH = 64;

const EPOCH_BYTES = 6;

export function runOf(location: number): number {
  return Math.floor(location / RUN_LENGTH);
}

export function fieldOf(location: number): number {
  return location % RUN_LENGTH;
}

/** The names of one device's keys. */
export class Keyspace {
  /** What the keys of all the device's epochs start with. It has no character that a pattern or a hash tag would use. */
  readonly devicePrefix: string;
  private readonly epochPrefix: string;

  constructor(
    namespace: string,
    { instanceId, deviceName }: StoreContext,
    readonly epoch = randomBytes(EPOCH_BYTES).toString('hex'),
  ) {
    this.devicePrefix = `${[...namespace.split(':'), instanceId, deviceName].map(escaped).join(':')}:`;
    this.epochPrefix = `${this.devicePrefix}v${FORMAT_VERSION}:${epoch}:`;
  }

  get sealKey(): string {
    return `${this.epochPrefix}sealed`;
  }

  markKey(number: number): string {
    return `${this.epochPrefix}mark:${number}`;
  }

  /** No such key ever exists. */
  probeKey(number: number): string {
    return `${this.epochPrefix}probe:${number}`;
  }

  keyOf(run: number): string {
    return `${this.epochPrefix}${run}`;
  }

  /** The run that a key holds, if it is of this epoch and holds one. */
  runIn(key: string): number | undefined {
    const name = key.slice(this.epochPrefix.length);
    return this.isCurrent(key) && /^\d+$/.test(name) ? Number(name) : undefined;
  }

  isCurrent(key: string): boolean {
    return key.startsWith(this.epochPrefix);
  }
}

function escaped(name: string): string {
  return encodeURIComponent(name).replaceAll('*', '%2A');
}
