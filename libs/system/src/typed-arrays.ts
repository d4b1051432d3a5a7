type NumberArray = Uint8Array | Uint16Array | Uint32Array | Int32Array | Float64Array;

/** Returns `array` if it holds `length` items already, and otherwise a longer copy with zeros at the end. */
export function grown<T extends NumberArray>(array: T, length: number): T {
  if (length <= array.length) return array;
  const longer = new (array.constructor as new (length: number) => T)(Math.max(length, Math.ceil(array.length * 1.5)));
  longer.set(array);
  return longer;
}
