// A run is a row of episodes. Each has a seed of its own and starts from nothing, so a failure replays in a second.
import { setImmediate } from 'node:timers/promises';
import { audit, auditEmpty } from './audit.js';
import { MAX_PENDING_REQUESTS } from './client.js';
import { Machine } from './machine.js';
import type { Operation } from './requests.js';
import { CALM, World } from './world.js';
import * as commands from './commands.js';
import * as requests from './requests.js';

const EPISODE_OPERATIONS = 10_000;
const AUDIT_INTERVAL = 1000;

/** How often each operation comes, in about 10,000. */
const REQUESTS = {
  store: 3600,
  load: 3200,
  write: 500,
  read: 400,
  trim: 500,
  zero: 300,
  zeroAllocated: 60,
  storeAnywhere: 60,
  storeInTurns: 60,
  storeTwice: 300,
  flush: 100,
  reset: 3,
};
const COMMANDS = {
  tick: 100,
  changeWeather: 50,
  changePool: 30,
  changeCgroup: 50,
  removeCgroup: 15,
  changeDevice: 40,
  markIdle: 15,
  writeBack: 25,
  reclaim: 20,
  recompress: 40,
  compact: 15,
  encrypt: 15,
  disturbStore: 200,
  hangStore: 30,
  replaceDevice: 2,
  restart: 6,
  crash: 2,
};

function deckOf<Name extends string>(
  operations: Record<NoInfer<Name>, Operation>,
  weights: Record<Name, number>,
): Operation[] {
  return (Object.keys(weights) as Name[]).flatMap((name) => Array<Operation>(weights[name]).fill(operations[name]));
}

const requestDeck = deckOf(requests, REQUESTS);
const deck = [...requestDeck, ...deckOf(commands, COMMANDS)];

/** These must end although the store does not answer. */
const HARD_WHILE_HUNG = [commands.restart, commands.replaceDevice, commands.reclaim];

export interface Report {
  /** How often each path was taken. */
  readonly reached: Map<string, number>;
  /** Equal for equal runs. */
  readonly trace: number;
}

/** Throws at the first thing that is wrong, naming the seed that replays it. */
export async function simulate(
  firstSeed: number,
  operationCount: number,
  onProgress?: (doneCount: number) => void,
): Promise<Report> {
  const reached = new Map<string, number>();
  let trace = 0;
  for (let episode = 0; episode * EPISODE_OPERATIONS < operationCount; episode++) {
    const seed = firstSeed + episode;
    const world = new World(seed, reached);
    const count = Math.min(EPISODE_OPERATIONS, operationCount - episode * EPISODE_OPERATIONS);
    await runEpisode(world, count, commandShareOf(seed)).catch((cause: Error) => {
      const replay = `npm run simulate -- --seed ${seed} --operations ${count}`;
      throw new Error(`${cause.message}\nReplay it with: ${replay}`, { cause });
    });
    trace = (Math.imul(trace, 31) + world.trace) >>> 0;
    onProgress?.(episode * EPISODE_OPERATIONS + count);
    // An episode never leaves the microtask queue, and native memory is freed between turns.
    await setImmediate();
  }
  return { reached, trace };
}

/** Ten seeds in sixty, the first ones among them, are full of commands. In the others, pages get to live longer. */
function commandShareOf(seed: number): number {
  return seed % 60 < 10 ? 1 : 0.12;
}

async function runEpisode(world: World, operationCount: number, commandShare: number): Promise<void> {
  const { random } = world;
  const machine = new Machine(world);
  const eventsPerOperation = random.pick([1, 2, 4, 12]);
  world.stepMs = random.pick([0.001, 0.01, 0.1]);
  await machine.start(false);
  for (let count = 1; count <= operationCount; count++) {
    const client = random.pick(machine.clients);
    const position = random.below(random.chance(commandShare) ? deck.length : requestDeck.length);
    const isAwkward = client.medium?.isHung && position >= requestDeck.length && random.chance(0.3);
    const operation = isAwkward ? random.pick(HARD_WHILE_HUNG) : deck[position];
    // Only the cache knows where a waiting `storeAnywhere` falls among later requests, so none is sent meanwhile.
    const mustWait = () =>
      client.pending.length >= MAX_PENDING_REQUESTS ||
      (client.placingCount > 0 && position < requestDeck.length && operation !== requests.storeAnywhere);
    if (mustWait()) await world.finish(client.idle());
    const lifecycle = operation(machine, client);
    if (lifecycle) await lifecycle;
    await world.advance(random.below(eventsPerOperation + 1));
    if (count % AUDIT_INTERVAL !== 0) continue;
    for (const client of machine.clients) {
      if (client.pending.some(({ request }) => request.takesTurns)) await world.finish(client.idle());
    }
    audit(machine);
  }
  await windDown(machine);
}

/** When the faults end, the cache must come right by itself, hold every page, and leave nothing behind. */
async function windDown(machine: Machine): Promise<void> {
  const { world, cache, clients } = machine;
  const settle = async () => {
    await world.finish(Promise.all([cache.core.maintenance.settled(), ...clients.map((client) => client.idle())]));
    await commands.tick(machine, clients[0]);
    await world.finish(cache.core.maintenance.settled());
  };
  world.weather = CALM;
  await settle();
  for (const client of clients) await client.sweep();
  audit(machine);
  for (const client of clients) await requests.reset(machine, client);
  await settle();
  // An unseen failure of a sync shows at the first flush, which also sets about mending it.
  for (const client of clients) await requests.reset(machine, client);
  for (let second = 0; second < 5; second++) await settle();
  for (const { device } of clients) world.check(!device.problem, `It does not recover: ${device.problem}`);
  auditEmpty(machine);
  machine.countPaths();
  await world.finish(cache.close());
}
