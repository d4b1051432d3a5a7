import { readdirSync } from 'node:fs';
import { Inject, Injectable } from '@nestjs/common';
import { resourceLimit } from '#system';
import { CONFIG, type Config } from '../config/config.js';
import { LOGGER, type Logger } from '../log/logger.js';
import { Settings } from '../state/settings.js';

const WANTED_CONNECTIONS = 1024;
/** For the state folder, worker threads, and devices that are made later. */
const SPARE_DESCRIPTORS = 64;
const LEAST_CONNECTIONS = 4;

/**
 * How many connections each listener may have. Every one takes a descriptor, and if clients took the last, a device
 * could not even note in the state folder that it has changed.
 */
@Injectable()
export class ConnectionLimits {
  readonly nbd: number;
  readonly http: number;

  constructor(@Inject(CONFIG) config: Config, settings: Settings, @Inject(LOGGER) logger: Logger) {
    const wantedNbd = config.nbd.maxConnections ?? WANTED_CONNECTIONS;
    const limit = resourceLimit('open files');
    const openCount = limit === Infinity ? 0 : readdirSync('/proc/self/fd').length;
    // The devices are not open yet. Each with a backing store will take a descriptor.
    const storeCount = settings.current.devices.filter(({ backing }) => backing).length;
    const freeCount = limit - openCount - storeCount - SPARE_DESCRIPTORS;
    const within = (wanted: number, room: number): number => Math.min(wanted, Math.max(LEAST_CONNECTIONS, room));
    // A guest that reconnects matters more than a dashboard, so NBD gets the larger part.
    this.http = within(WANTED_CONNECTIONS, Math.max(Math.floor(freeCount / 4), freeCount - wantedNbd));
    this.nbd = within(wantedNbd, freeCount - this.http);
    if (this.nbd === wantedNbd && this.http === WANTED_CONNECTIONS) return;
    logger.warn(`${limit} open files (ulimit -n) leave room for ${this.nbd} NBD and ${this.http} HTTP connections`);
  }
}
