// What is done as a limit nears, cheapest first:
//
//   from 80% of the limit    older pages are squeezed on a thread, and the pool is compacted
//   a store finds no room    it compacts and squeezes a little itself, and then waits
//   nothing more to squeeze  writeback, down to the accept threshold; waiting stores go on after each batch
import { allFinished, Mutex, Pacer, type Clock } from '#system';
import type { Lane, LaneSource } from '../codecs/lane.js';
import type { Account, Accounts } from '../pages/accounts.js';
import type { Compactor } from './compactor.js';
import type { Jobs } from './jobs.js';
import type { PoolLimit } from './pool-limit.js';
import { nearnessBytes, type Limit } from './pressure.js';
import type { Reclaimer } from './reclaimer.js';
import type { Squeezer } from './squeezer.js';
import type { Trainer } from './trainer.js';
import { WaitingRoom } from './waiting-room.js';

/** How long a full pool waits for one store before others give in its place. Less would let a slow disk evict them. */
const PATIENCE_MS = 500;
/** How long a store that may wait makes room by itself first. */
const DIRECT_MS = 0.5;
const POLL_MS = 50;

/** The background work for one limit, from when it starts until none is left. */
class Round {
  isSqueezing = false;
  isWritingBack = false;
  hasGained = false;

  constructor(readonly room: WaitingRoom) {}

  get isUnderWay(): boolean {
    return this.isSqueezing || this.isWritingBack;
  }
}

/** Makes room under the limits. */
export class Relief {
  /** Without this, a store that needs no backing store is answered in its call, however long making room takes. */
  storesMayWait = false;

  private readonly rounds = new WeakMap<Limit, Round>();
  private readonly laneTurns: Mutex[] = [];

  constructor(
    private readonly jobs: Jobs,
    private readonly accounts: Accounts,
    private readonly pool: PoolLimit,
    private readonly compactor: Compactor,
    private readonly squeezer: Squeezer,
    private readonly trainer: Trainer,
    private readonly reclaimer: Reclaimer,
    private readonly source: LaneSource,
    private readonly clock: Clock,
  ) {}

  /** Starts background work for the limit if it is near, after the current request. */
  watch(limit: Limit): void {
    if (limit.needsRelief || nearnessBytes(limit) > 0) this.start(limit, 'isSqueezing', () => this.relieve(limit));
  }

  /** Bounds the room that one store makes by itself. */
  newPacer(): Pacer {
    return new Pacer(this.clock, this.storesMayWait ? DIRECT_MS : Infinity);
  }

  /** Works in the caller's turn until there is room, or `wantedBytes` of gaps. Tells whether it has made any. */
  makeRoom(limit: Limit, wantedBytes: number, pacer: Pacer): boolean {
    let [hasGained, savedBytes] = [false, 0];
    let accounts: Account[] | undefined;
    while (!limit.hasRoom && savedBytes < wantedBytes && !pacer.due) {
      if (!limit.countsGaps || !this.compactor.closeSomeGaps()) {
        const account = nextOf((accounts ??= this.squeezable(limit)));
        const stepBytes = account && this.squeezer.squeezeNow(account);
        if (stepBytes === undefined) break;
        if (stepBytes === 0) continue;
        savedBytes += stepBytes;
      }
      hasGained = true;
      this.noteGain(limit);
    }
    return hasGained;
  }

  /** Whether a store that has found no room should wait for some. A patient one also waits for a slow backing store. */
  isWorthWaitingFor(limit: Limit, isPatient: boolean): boolean {
    if (limit.limitBytes === 0 || limit.loadBytes === 0 || this.jobs.stopSignal.aborted) return false;
    if (this.storesMayWait || this.reclaimer.canGive(limit.scope)) return true;
    return isPatient && this.reclaimer.isSlowToGive(limit.scope);
  }

  /** Resolves to true when there may be room, and to false when none is coming by the deadline. Lower ranks go first. */
  async nextGain(limit: Limit, rank: number, deadlineMs: number, isPatient: boolean): Promise<boolean> {
    const round = this.roundOf(limit);
    this.watch(limit);
    if (round.isUnderWay && (await round.room.wait(rank, deadlineMs))) return true;
    if (!isPatient || !this.reclaimer.isSlowToGive(limit.scope) || this.jobs.stopSignal.aborted) return false;
    // No round is there to tell when the slow batch ends.
    await round.room.wait(rank, Math.min(deadlineMs, this.clock.nowMs() + POLL_MS));
    return true;
  }

  private async relieve(limit: Limit): Promise<void> {
    const { jobs, reclaimer } = this;
    await this.clock.nextTurn();
    do {
      // Without its thread, stores still squeeze for themselves.
      await this.squeeze(limit).catch((error: unknown) => jobs.report(error));
      if (limit.countsGaps && this.compactor.isDueUnderPressure) {
        if ((await this.compactor.compact(jobs.stopSignal)) > 0) this.noteGain(limit);
      }
    } while (!jobs.stopSignal.aborted && (await this.hasMoreToSqueeze(limit)));
    if (!limit.needsRelief || !reclaimer.canGive(limit.scope)) return;
    // A job of its own, so that the pages which come meanwhile are squeezed.
    this.start(limit, 'isWritingBack', () => this.writeBack(limit));
  }

  /** For a limit that is still reached. Where nothing can be written back, a coming dictionary is waited for. */
  private async hasMoreToSqueeze(limit: Limit): Promise<boolean> {
    if (!limit.needsRelief || this.reclaimer.canGive(limit.scope)) return false;
    const trainings = this.accounts.within(limit.scope).flatMap((account) => this.trainer.running(account) ?? []);
    if (trainings.length > 0) await Promise.race(trainings);
    return trainings.length > 0;
  }

  private async squeeze(limit: Limit): Promise<void> {
    const { stopSignal } = this.jobs;
    let accounts = this.squeezable(limit);
    const step = async (lane: Lane): Promise<boolean> => {
      const gapBytes = limit.countsGaps ? this.pool.freeableLoadBytes : 0;
      if (stopSignal.aborted || !this.squeezer.isOn || (limit.hasRoom && nearnessBytes(limit) <= gapBytes))
        return false;
      const account = nextOf(accounts) ?? nextOf((accounts = this.squeezable(limit)));
      const savedBytes = account && (await this.squeezer.squeezeOn(lane, account, stopSignal));
      if (savedBytes) this.noteGain(limit);
      return savedBytes !== undefined;
    };
    const runLane = async (lane: Lane, index: number): Promise<void> => {
      const turns = (this.laneTurns[index] ??= new Mutex());
      while (await turns.run(() => step(lane))) await this.clock.nextTurn();
    };
    if (accounts.length > 0) await allFinished(this.source.reliefLanes().map(runLane));
  }

  /** The accounts that have pages to examine, with the largest last. */
  private squeezable({ scope }: Limit): Account[] {
    if (!this.squeezer.isOn) return [];
    const accounts = this.accounts.within(scope).filter(({ lru }) => lru.unexamined !== 0);
    return accounts.sort((a, b) => a.chargedBytes - b.chargedBytes);
  }

  private async writeBack(limit: Limit): Promise<void> {
    const { pool, compactor, jobs } = this;
    const tenantExcess = (): number => limit.loadBytes - pool.thresholdOf(limit.targetBytes);
    const excessBytes = limit.countsGaps ? pool.measureExcess() : tenantExcess;
    const afterBatch = (): void => {
      this.noteGain(limit);
      if (limit.countsGaps && compactor.freeableBytes > 0)
        jobs.start(compactor, () => compactor.compact(jobs.stopSignal));
    };
    await this.reclaimer.reclaim({ scope: limit.scope, excessBytes, afterBatch }, PATIENCE_MS);
  }

  private start(limit: Limit, part: 'isSqueezing' | 'isWritingBack', work: () => Promise<void>): void {
    const round = this.roundOf(limit);
    if (round[part] || this.jobs.stopSignal.aborted) return;
    if (!round.isUnderWay) round.hasGained = false;
    round[part] = true;
    const end = (): void => {
      round[part] = false;
      // After a round that gained something, those who still wait start another.
      if (!round.isUnderWay) round.room.wake(round.hasGained || !limit.needsRelief);
    };
    this.jobs.start(work, () => work().finally(end));
  }

  private noteGain(limit: Limit): void {
    const round = this.roundOf(limit);
    if (limit.countsGaps) this.pool.reopen();
    round.hasGained = true;
    round.room.wake(true);
  }

  private roundOf(limit: Limit): Round {
    if (!this.rounds.has(limit)) this.rounds.set(limit, new Round(new WaitingRoom(this.clock)));
    return this.rounds.get(limit) as Round;
  }
}

/** Drops the accounts at the end that have been examined, and gives the last of the rest. */
function nextOf(accounts: Account[]): Account | undefined {
  while (accounts.at(-1)?.lru.unexamined === 0) accounts.pop();
  return accounts.at(-1);
}
