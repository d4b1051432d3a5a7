// The numbers of vhost-user, and the two ways in which the other side can be wrong. The front end is the program that
// runs the guest. It sets things up over the socket; the guest then sends its requests through rings in its own memory.

export const Message = {
  getFeatures: 1,
  setFeatures: 2,
  setOwner: 3,
  resetOwner: 4,
  setMemoryTable: 5,
  setRingSize: 8,
  setRingAddresses: 9,
  setRingBase: 10,
  getRingBase: 11,
  setRingKick: 12,
  setRingCall: 13,
  setRingError: 14,
  getProtocolFeatures: 15,
  setProtocolFeatures: 16,
  getQueueCount: 17,
  enableRing: 18,
  setBackChannel: 21,
  getConfig: 24,
  getInflight: 31,
  setInflight: 32,
  getMaxRegions: 36,
  addRegion: 37,
  removeRegion: 38,
} as const;

/** What we send on the back channel. */
export const BackMessage = { configChanged: 2 } as const;

export const Feature = {
  sizeMax: 1n << 1n,
  segmentMax: 1n << 2n,
  blockSize: 1n << 6n,
  flush: 1n << 9n,
  topology: 1n << 10n,
  multiQueue: 1n << 12n,
  discard: 1n << 13n,
  writeZeroes: 1n << 14n,
  indirect: 1n << 28n,
  eventIndex: 1n << 29n,
  protocolFeatures: 1n << 30n,
  version1: 1n << 32n,
} as const;

export const ProtocolFeature = {
  multiQueue: 1n << 0n,
  acknowledge: 1n << 3n,
  /** It carries the news that the disk has grown. User-mode Linux 6.1 gets no interrupt line for the disk without it. */
  backChannel: 1n << 5n,
  config: 1n << 9n,
  inflight: 1n << 12n,
  regions: 1n << 15n,
} as const;

/** A guest keeps running through an upgrade and does not ask again, so no release may offer less than the one before. */
export function allOf(features: Record<string, bigint>): bigint {
  return Object.values(features).reduce((all, feature) => all | feature);
}

/** The front end has sent what cannot be followed. Its connection ends. */
export class ProtocolViolation extends Error {}

/** The guest has put into a ring what cannot be followed. That queue stops. */
export class RingFault extends Error {}
