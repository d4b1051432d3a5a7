/** As much as virtio shows a guest. */
const SERIAL_BYTES = 20;

/** The guest's udev rule knows our disks by the prefix. */
export function serialOf(deviceName: string): string {
  return `zswapd-${deviceName}`.slice(0, SERIAL_BYTES);
}
