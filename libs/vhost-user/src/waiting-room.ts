import { heldBytesOf } from './commands.js';
import { LIMITS } from './limits.js';
import type { Request } from './request.js';
import type { VhostUserStats } from './stats.js';

/** One guest's requests, over all its queues, that were taken and could not be answered at once. */
export class WaitingRoom {
  /** The oldest comes first. */
  private readonly requests = new Set<Request>();
  private heldBytes = 0;

  constructor(private readonly stats: VhostUserStats) {}

  get isFull(): boolean {
    return this.requests.size >= LIMITS.waitingRequests || this.heldBytes >= LIMITS.waitingBytes;
  }

  get oldestTicket(): number {
    return this.requests.values().next().value?.ticket ?? Infinity;
  }

  enter(request: Request): void {
    this.requests.add(request);
    this.charge(heldBytesOf(request));
  }

  leave(request: Request): void {
    this.requests.delete(request);
    this.charge(-heldBytesOf(request));
  }

  private charge(bytes: number): void {
    this.heldBytes += bytes;
    this.stats.bytesInFlight += bytes;
  }
}
