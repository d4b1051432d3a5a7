import type { Scheduler } from '#block-device';
import type { SpareBlocks } from './spare-blocks.js';
import type { CommandName, VhostUserStats } from './stats.js';

export type VhostUserLog = (level: 'debug' | 'warn' | 'error', message: string, fields?: object) => void;

/** What all the connections of a server share. */
export interface ServerContext {
  readonly stats: VhostUserStats;
  readonly connections: Set<{ close(): void }>;
  readonly blocks: SpareBlocks;
  readonly scheduler: Scheduler;
  readonly pollMs: number;
  readonly onLatency: ((command: CommandName, seconds: number) => void) | undefined;
}

/** What is fixed for all who connect to one socket. */
export interface DiskSettings {
  readonly serial: string;
  readonly maxQueues: number;
  readonly allowUnsafeMemory: boolean;
  readonly log: VhostUserLog;
}
