/** What a backing store is told about the device that it serves. */
export interface StoreContext {
  readonly deviceName: string;
  readonly sizeBytes: number;
  /** Unique to the daemon, and the same after a restart. */
  readonly instanceId: string;
  /** Reports trouble that fails no call. */
  warn(message: string): void;
}
