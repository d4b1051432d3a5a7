import type { NbdLimits } from './limits.js';
import type { NbdStats } from './stats.js';

/** A connection that holds nothing may always start a request up to this size, whatever the others hold. */
const SMALL_REQUEST_BYTES = 256 * 1024;
const STALL_CHECK_MS = 100;

/** The connection behind an account. */
export interface AccountHolder {
  /** Memory has come free: a request that was not admitted may be tried again. */
  wake(): void;
  /** Since when the connection has been waiting for its client to send or read; `Infinity` if it is not. */
  stalledSinceMs(): number;
  drop(reason: string): void;
}

/**
 * The bytes in flight of the whole server. A request gets all the memory that it will need before it starts, so requests
 * cannot deadlock over memory. Connections that wait for memory are served in order.
 */
export class MemoryBudget {
  readonly accounts = new Set<Account>();
  private readonly line = new Set<Account>();
  private stallTimer: NodeJS.Timeout | undefined;

  constructor(
    readonly limits: NbdLimits,
    private readonly stats: NbdStats,
  ) {}

  hasRoomFor(account: Account, bytes: number): boolean {
    const isNext = this.line.size === 0 || this.first() === account;
    if (isNext && this.stats.bytesInFlight + bytes <= this.limits.serverBytesInFlight) return true;
    // Requests that wait for a hung store may hold all the memory, and must not stop the other devices.
    for (const other of this.accounts) if (other.heldBytes > 0 && other.device === account.device) return false;
    return true;
  }

  joinLine(account: Account): void {
    this.line.add(account);
    this.stallTimer ??= setInterval(() => this.dropWorstStaller(), STALL_CHECK_MS);
  }

  leaveLine(account: Account): void {
    if (this.line.size === 0 || !this.line.delete(account)) return;
    if (this.line.size > 0) return this.first()?.holder.wake();
    clearInterval(this.stallTimer);
    this.stallTimer = undefined;
  }

  add(account: Account, bytes: number): void {
    this.stats.bytesInFlight += bytes;
    if (bytes >= 0 || this.line.size === 0) return;
    this.first()?.holder.wake();
    if (account.heldBytes === 0) [...this.line].find(({ device }) => device === account.device)?.holder.wake();
  }

  private first(): Account | undefined {
    return this.line.values().next().value;
  }

  private dropWorstStaller(): void {
    const cutoffMs = performance.now() - this.limits.stallTimeoutMs;
    let worst: Account | undefined;
    for (const account of this.accounts) {
      if (account.heldBytes > (worst?.heldBytes ?? 0) && account.holder.stalledSinceMs() <= cutoffMs) worst = account;
    }
    worst?.holder.drop('it stalled while holding memory that other clients need');
  }
}

/** The bytes in flight of one connection. */
export class Account {
  heldBytes = 0;
  /** Stands for the device that the connection has open. */
  device: object | undefined;

  constructor(
    private readonly budget: MemoryBudget,
    readonly holder: AccountHolder,
  ) {
    budget.accounts.add(this);
  }

  /** Whether a request of this size may start. If not, the holder is woken when it is worth asking again. */
  admits(bytes: number): boolean {
    const { budget, heldBytes } = this;
    const withinOwnLimit = heldBytes === 0 || heldBytes + bytes <= budget.limits.connectionBytesInFlight;
    const guaranteed = bytes === 0 || (heldBytes === 0 && bytes <= SMALL_REQUEST_BYTES);
    if (guaranteed || !withinOwnLimit || budget.hasRoomFor(this, bytes)) {
      budget.leaveLine(this);
      return guaranteed || withinOwnLimit;
    }
    budget.joinLine(this);
    return false;
  }

  /** Gives up the place in line, which would hold others up while the connection waits for something else. */
  stopWaiting(): void {
    this.budget.leaveLine(this);
  }

  charge(bytes: number): void {
    this.heldBytes += bytes;
    this.budget.add(this, bytes);
  }

  refund(bytes: number): void {
    this.charge(-bytes);
    this.holder.wake();
  }

  close(): void {
    this.budget.accounts.delete(this);
  }
}
