import { readFileSync } from 'node:fs';

/** A text that is new after each boot of the host, where the system has one. */
export function bootId(): string | undefined {
  try {
    return readFileSync('/proc/sys/kernel/random/boot_id', 'utf8').trim();
  } catch {
    return undefined;
  }
}
