import type { TableMemory } from '../arena.js';

/**
 * Named tables and files that outlast the process, but not the boot. A kill leaves exactly the writes that came before
 * it, so nothing is ever synced: only their order matters. Calls throw a `NoMemoryError` when there is no room.
 */
export interface SharedMemory {
  /** For messages. */
  readonly path: string;
  /** How much more it could hold. */
  freeBytes(): number;
  /** False once somebody has deleted any of it. It then goes on working, but the next process would find nothing. */
  isIntact(): boolean;
  names(): string[];
  /** Opens the memory of a table, which is made if it is missing. */
  table(name: string): TableMemory;
  read(name: string): Buffer | undefined;
  /** A kill may leave the first part of `bytes`. */
  append(name: string, bytes: Uint8Array): void;
  /** A kill leaves the old file or the new one. */
  replace(name: string, bytes: Uint8Array): void;
  /** Deletes a table or a file, if there is one. */
  remove(name: string): void;
  /** Lets go of the memory, which stays for the next process unless it is empty. Its tables must not be used again. */
  close(): void;
}
