import { PAGE_SIZE } from '#system';
import type { BackingRecord } from './backing-store.js';

/** Throws unless every record is for a slot of the device and has from `leastBytes` to 4096 bytes. */
export function checkRecords(records: readonly BackingRecord[], deviceBytes: number, leastBytes = 1): void {
  for (const { slot, data } of records) {
    checkSlots(slot, 1, deviceBytes);
    if (data.length < leastBytes || data.length > PAGE_SIZE) {
      throw new RangeError(`The record of slot ${slot} has ${data.length} bytes, not ${leastBytes} to ${PAGE_SIZE}`);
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
