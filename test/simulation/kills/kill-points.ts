import { PretendMemory, RecordTable, type SeededRandom } from '#system';

const privateMemory = new RecordTable(4)['memory'];

/** Calls `kill` before some of the writes to shared memory. It favours the places in the code that it has seldom met. */
export class KillPoints {
  kill: (() => void) | undefined;
  /** How often each chain of calls was killed in. */
  readonly counts = new Map<string, number>();

  constructor(private readonly random: SeededRandom) {
    this.watch(RecordTable.prototype, ['set', 'write'], (table) => table.memory !== privateMemory);
    this.watch(PretendMemory.prototype, ['append', 'replace', 'remove'], () => true);
  }

  private watch(prototype, methods: string[], isShared: (self) => boolean): void {
    const consider = () => this.consider();
    for (const method of methods) {
      const real = prototype[method];
      prototype[method] = function (...values) {
        if (isShared(this)) consider();
        return real.apply(this, values);
      };
    }
  }

  private consider(): void {
    if (!this.kill || !this.random.chance(0.25)) return;
    const place = placeOfCaller();
    const count = this.counts.get(place) ?? 0;
    if (!this.random.chance(1 / (1 + count) ** 2)) return;
    this.counts.set(place, count + 1);
    this.kill();
  }
}

function placeOfCaller(): string {
  const { prepareStackTrace, stackTraceLimit } = Error;
  Error.stackTraceLimit = 8;
  Error.prepareStackTrace = (_, calls) =>
    calls
      .slice(3)
      .map((call) => `${call.getFunctionName()}:${call.getLineNumber()}`)
      .join();
  const place = new Error().stack as string;
  Object.assign(Error, { prepareStackTrace, stackTraceLimit });
  return place;
}
