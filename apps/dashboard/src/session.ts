import { Rejection, Rest, type Snapshot } from './rest.js';

export const POLL_MS = 2000;

export interface SessionEvents {
  onSnapshot(snapshot: Snapshot): Promise<void>;
  onFailure(error: unknown): void;
}

/** Polls the daemon for as long as there is a token and the page can be seen. */
export class Session {
  private current: Rest | undefined;
  private timer: number | undefined;
  /** Only the latest round may report and go on, so answers never arrive out of order. */
  private round = 0;

  constructor(private readonly events: SessionEvents) {
    document.addEventListener('visibilitychange', () => this.refresh());
  }

  get rest(): Rest {
    if (!this.current) throw new Rejection(401, 'There is no token');
    return this.current;
  }

  open(token: string): void {
    this.current = new Rest(token);
    this.refresh();
  }

  close(): void {
    this.current = undefined;
    this.refresh();
  }

  refresh(): void {
    window.clearTimeout(this.timer);
    this.round++;
    if (this.current && !document.hidden) void this.poll(this.round);
  }

  private async poll(round: number): Promise<void> {
    try {
      const snapshot = await this.rest.snapshot();
      if (round === this.round) await this.events.onSnapshot(snapshot);
    } catch (error) {
      if (round === this.round) this.events.onFailure(error);
    }
    if (round === this.round) this.timer = window.setTimeout(() => this.refresh(), POLL_MS);
  }
}
