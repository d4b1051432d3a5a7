import { SeededRandom, type Clock } from '#system';

/** The chance that one call goes wrong, for each kind of fault. */
export const CALM = { io: 0, rot: 0, sync: 0, driver: 0, file: 0, lane: 0, full: 0 };

export type Weather = typeof CALM;

const MAX_EVENTS_PER_WAIT = 200_000;

/** Time, chance and the order of events. Nothing in a run depends on anything else, so its seed replays it. */
export class World implements Clock {
  readonly random: SeededRandom;
  weather: Weather = CALM;
  maxDelayMs = 2;
  /** How much time each look at the clock takes. With more, long loops pause more often. */
  stepMs = 0.01;
  /** Orders what happens, more finely than the clock. */
  moment = 0;
  /** When the plugin or the state folder last failed. */
  lastFaultMoment = -1;
  /** A digest of every outcome so far. */
  trace = 0;

  private timeMs = 0;
  /** The next one comes last. */
  private events: { atMs: number; run: () => void }[] = [];
  private violation: Error | undefined;

  constructor(
    seed: number,
    readonly reached: Map<string, number>,
  ) {
    this.random = new SeededRandom(seed);
  }

  nowMs(): number {
    return (this.timeMs += this.stepMs);
  }

  wallMs(): number {
    return 1.7e12 + this.timeMs;
  }

  skip(durationMs: number): void {
    this.timeMs += durationMs;
  }

  nextTurn(): Promise<void> {
    return this.after(this.random.below(3) / 10);
  }

  sleep(durationMs: number, signal: AbortSignal): Promise<void> {
    return new Promise((resolve) => {
      const wake = () => (signal.removeEventListener('abort', wake), resolve());
      signal.addEventListener('abort', wake);
      void this.after(signal.aborted ? 0 : durationMs).then(wake);
    });
  }

  alarm(durationMs: number, ring: () => void): () => void {
    const event = this.schedule(durationMs, ring);
    return () => void (this.events = this.events.filter((other) => other !== event));
  }

  /** The time that a disk or a thread takes, which lets calls overtake each other. */
  delay(): Promise<void> {
    return this.after(this.random.below(this.maxDelayMs * 100) / 100);
  }

  /** Decides whether a call goes wrong. */
  strikes(fault: keyof Weather, path: string): boolean {
    if (this.weather[fault] === 0 || !this.random.chance(this.weather[fault])) return false;
    if (fault === 'driver' || fault === 'file') this.lastFaultMoment = ++this.moment;
    this.reach(path);
    return true;
  }

  reach(path: string, count = 1): void {
    if (count > 0) this.reached.set(path, (this.reached.get(path) ?? 0) + count);
    this.record(count + path.length);
  }

  record(value: number): void {
    this.trace = (Math.imul(this.trace, 31) + value) | 0;
  }

  /** The cache may swallow what a store throws, so the violation is kept, and ends the run at its next step. */
  check(holds: unknown, complaint: string | (() => string)): asserts holds {
    if (!holds) throw this.fail(new Error(typeof complaint === 'string' ? complaint : complaint()));
  }

  fail(error: Error): Error {
    return (this.violation ??= error);
  }

  /** Lets every promise that can go on do so, and then runs up to `eventCount` events. */
  async advance(eventCount: number): Promise<void> {
    for (let left = eventCount; ; left--) {
      // A tick that is asked for in a microtask comes after all the other microtasks.
      await new Promise((resolve) => process.nextTick(resolve));
      if (this.violation) throw this.violation;
      const event = left > 0 ? this.events.pop() : undefined;
      if (!event) return;
      this.timeMs = Math.max(this.timeMs, event.atMs);
      event.run();
    }
  }

  /** Runs events until the work has ended. `meanwhile` is called before each. */
  async finish<T>(work: T | Promise<T>, meanwhile?: () => void): Promise<T> {
    let isDone = false;
    const end = () => (isDone = true);
    void Promise.resolve(work).then(end, end);
    await this.advance(0);
    for (let eventCount = 0; !isDone; eventCount++) {
      this.check(this.events.length > 0, 'A call waits for something that will never happen');
      this.check(eventCount < MAX_EVENTS_PER_WAIT, 'A loop never ends');
      meanwhile?.();
      await this.advance(1);
    }
    return work;
  }

  /** Whatever is under way never ends. */
  crash(): void {
    this.events = [];
  }

  private after(delayMs: number): Promise<void> {
    return new Promise((run) => this.schedule(delayMs, run));
  }

  private schedule(delayMs: number, run: () => void) {
    const event = { atMs: this.timeMs + delayMs, run };
    this.events.splice(this.events.findLastIndex(({ atMs }) => atMs > event.atMs) + 1, 0, event);
    return event;
  }
}

const failures = new Map<string, Error>();

/** One error for each code, since taking a stack trace is slow. */
export function injected(code: string): Error {
  if (!failures.has(code)) failures.set(code, Object.assign(new Error(`injected ${code}`), { code }));
  return failures.get(code) as Error;
}
