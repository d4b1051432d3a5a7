import type { Clock } from '#system';

const DAY_MS = 24 * 60 * 60 * 1000;

/** What must be saved for a restart not to refill the budget. */
export interface BudgetMemento {
  readonly limitPages: number;
  readonly spentPages: number;
  readonly refilledAtMs: number;
}

/** How many more pages a device may send to its backing store, to spare flash memory. */
export class WritebackBudget {
  limitPages = Infinity;
  refillsDaily = false;

  private spentPages = 0;
  /** When it was refilled, by the wall clock and by the monotonic one. */
  private refilledAtMs = 0;
  private refilledAtNowMs = 0;

  constructor(private readonly clock: Clock) {}

  get remainingPages(): number {
    return this.isRefillDue ? this.limitPages : this.limitPages - this.spentPages;
  }

  get memento(): BudgetMemento | undefined {
    const { limitPages, spentPages, refilledAtMs } = this;
    return limitPages < Infinity ? { limitPages, spentPages, refilledAtMs } : undefined;
  }

  refill(limitPages: number): void {
    this.limitPages = limitPages;
    this.spentPages = 0;
    this.refilledAtMs = this.clock.wallMs();
    this.refilledAtNowMs = this.clock.nowMs();
  }

  restore(memento: BudgetMemento | undefined): void {
    if (memento?.limitPages !== this.limitPages) return;
    this.spentPages = Math.min(memento.spentPages, this.limitPages);
    this.refilledAtMs = memento.refilledAtMs;
  }

  /** Takes the pages if that many are left, and tells whether it did. */
  take(pageCount: number): boolean {
    if (this.isRefillDue) this.refill(this.limitPages);
    if (pageCount > this.remainingPages) return false;
    this.spentPages += pageCount;
    return true;
  }

  refund(pageCount: number): void {
    this.spentPages = Math.max(0, this.spentPages - pageCount);
  }

  /** Only the wall clock counts the time between runs, but it can jump either way. So a day by either clock is enough. */
  private get isRefillDue(): boolean {
    if (!this.refillsDaily) return false;
    const wallAgeMs = Math.abs(this.clock.wallMs() - this.refilledAtMs);
    return Math.max(wallAgeMs, this.clock.nowMs() - this.refilledAtNowMs) >= DAY_MS;
  }
}
