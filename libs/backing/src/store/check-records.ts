import { PAGE_SIZE } from '#system';
import type { BackingRecord } from './backing-store.js';

/** A page that does not compress, and what encryption adds to it. */
const MAX_RECORD_BYTES = PAGE_SIZE + 32;

/** Throws unless every record is for a slot of the device and has a size that can be: `onlyBytes`, if that is given. */
export function checkRecords(records: readonly BackingRecord[], deviceBytes: number, onlyBytes?: number): void {
  const [leastBytes, mostBytes] = [onlyBytes ?? 1, onlyBytes ?? MAX_RECORD_BYTES];
  for (const { slot, data } of records) {
    checkSlots(slot, 1, deviceBytes);
    if (data.length < leastBytes || data.length > mostBytes) {
      throw new RangeError(`The record of slot ${slot} has ${data.length} bytes, not ${leastBytes} to ${mostBytes}`);
    }
  }
}

export function checkSlots(firstSlot: number, slotCount: number, deviceBytes: number): void {
  const endSlot = firstSlot + slotCount;
  const areWhole = Number.isInteger(firstSlot) && Number.isInteger(slotCount) && firstSlot >= 0 && slotCount >= 0;
  if (!areWhole || endSlot > Math.ceil(deviceBytes / PAGE_SIZE)) {
    throw new RangeError(`Slots ${firstSlot}..${endSlot} lie outside a device of ${deviceBytes} bytes`);
  }
}
