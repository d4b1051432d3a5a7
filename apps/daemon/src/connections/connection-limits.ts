import { Inject, Injectable } from '@nestjs/common';
import { resourceLimit } from '#system';
import { MAX_SOCKET_DESCRIPTORS } from '#vhost-user';
import { CONFIG, type Config } from '../config/config.js';
import { checkStoresFit, spareDescriptors } from '../host/descriptors.js';
import { LOGGER, type Logger } from '../log/logger.js';
import { Settings } from '../state/settings.js';

const WANTED_CONNECTIONS = 1024;
/** For devices that are made later, and for the threads of stores that hang. */
const SPARE_DESCRIPTORS = 32;
const LEAST_CONNECTIONS = 4;

/** How many connections each listener may have, so that clients cannot take the daemon's last descriptor. */
@Injectable()
export class ConnectionLimits {
  readonly nbd: number;
  readonly http: number;
  readonly descriptorsPerVhostUserSocket: number;

  constructor(@Inject(CONFIG) config: Config, settings: Settings, @Inject(LOGGER) logger: Logger) {
    const wantedNbd = config.nbd.maxConnections ?? WANTED_CONNECTIONS;
    // The devices are not open yet.
    const storeCount = settings.current.devices.filter(({ backing }) => backing).length;
    checkStoresFit(storeCount);
    const spareCount = Math.max(0, spareDescriptors(storeCount) - SPARE_DESCRIPTORS);
    const socketCount = settings.current.devices.filter(({ sockets }) => sockets?.vhostUser).length;
    const socketShare = Math.floor(spareCount / 2 / Math.max(1, socketCount));
    this.descriptorsPerVhostUserSocket = Math.min(MAX_SOCKET_DESCRIPTORS, socketShare);
    const freeCount = spareCount - socketCount * this.descriptorsPerVhostUserSocket;
    const within = (wanted: number, room: number): number => Math.min(wanted, Math.max(LEAST_CONNECTIONS, room));
    // A guest that reconnects matters more than a dashboard, so NBD gets the larger part.
    this.http = within(WANTED_CONNECTIONS, Math.max(Math.floor(freeCount / 4), freeCount - wantedNbd));
    this.nbd = within(wantedNbd, freeCount - this.http);
    const limit = resourceLimit('open files');
    if (socketCount > 0 && socketShare < MAX_SOCKET_DESCRIPTORS)
      logger.warn(`${limit} open files (ulimit -n) leave room for fewer queues on each vhost-user socket`);
    if (this.nbd === wantedNbd && this.http === WANTED_CONNECTIONS) return;
    logger.warn(`${limit} open files (ulimit -n) leave room for ${this.nbd} NBD and ${this.http} HTTP connections`);
  }
}
