import type { Scheduler, TurnShare } from '#block-device';
import type { BlockPool } from './block-pool.js';
import type { NbdLimits } from './limits.js';
import type { Link } from './link.js';
import type { Account, MemoryBudget } from './memory-budget.js';
import type { Outbox } from './outbox.js';
import type { NbdCommandName, NbdStats } from './stats.js';

export type NbdLog = (level: 'debug' | 'info' | 'warn' | 'error', message: string, fields?: object) => void;

/** What all the connections of a server share. */
export interface ServerContext {
  readonly limits: NbdLimits;
  readonly stats: NbdStats;
  readonly pool: BlockPool;
  readonly budget: MemoryBudget;
  readonly scheduler: Scheduler;
  readonly log: NbdLog;
  readonly onLatency: ((command: NbdCommandName, seconds: number) => void) | undefined;
}

/** The parts of a connection that its requests use. */
export interface ConnectionContext {
  readonly server: ServerContext;
  readonly link: Link;
  readonly outbox: Outbox;
  readonly account: Account;
  readonly share: TurnShare;
  /** Set when the server stops. */
  readonly isStopping: boolean;
  /** Reads no more, and closes once every request has been answered. */
  finish(): void;
  drop(reason: string): void;
  /** Drops the connection because of an error that no request can be blamed for. */
  crash(error: unknown): void;
}
