import { totalmem } from 'node:os';

/** The machine's RAM, or the limit of this process's container if that is less. */
export function usableMemoryBytes(): number {
  return Math.min(totalmem(), process.constrainedMemory() || Infinity);
}
