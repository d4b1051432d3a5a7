/** Bounds the records that are under way to the servers. Further transfers wait, in the order of arrival. */
export class Backlog {
  private recordCount = 0;
  private readonly waiting = new Set<{ readonly recordCount: number; start(): void }>();

  constructor(private readonly maxRecords: number) {}

  async run<T>(recordCount: number, transfer: () => Promise<T>): Promise<T> {
    if (this.waiting.size === 0 && this.hasRoomFor(recordCount)) this.recordCount += recordCount;
    else await new Promise<void>((start) => this.waiting.add({ recordCount, start }));
    try {
      return await transfer();
    } finally {
      this.recordCount -= recordCount;
      this.startWaiting();
    }
  }

  private hasRoomFor(recordCount: number): boolean {
    return this.recordCount === 0 || this.recordCount + recordCount <= this.maxRecords;
  }

  private startWaiting(): void {
    for (const next of this.waiting) {
      if (!this.hasRoomFor(next.recordCount)) return;
      this.waiting.delete(next);
      this.recordCount += next.recordCount;
      next.start();
    }
  }
}
