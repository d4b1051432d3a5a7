import { randomUUID } from 'node:crypto';
import { zsmalloc } from '#drivers';
import { InProcess } from '../support/in-process.js';
import { CHECK, FILL, load, type Workload } from '../support/load.js';
import { Zswapd } from '../support/servers.js';
import { median, MIB, printTable, type Corpus } from '../support/workbench.js';
import { inTurn, SMALL_WORKLOADS, WORKLOADS, type Effort } from './against-peers.js';

/** A folder and not `auto`, which would be off where /dev/shm is small. */
const SETTINGS = ['/dev/shm', 'off'];
const TRIM: Workload = { mode: 'trim', blockBytes: MIB, depth: 8 };

type Row = (string | number)[];

/** From the requests a second of each round, with shared memory on and off. */
function speedRow(name: string, [on, off]: readonly number[][]): Row {
  return [name, median(on.map((rate, round) => rate / off[round])), median(on), median(off)];
}

/** Measures two daemons that differ only in `sharedMemory`, and two caches in this process likewise. */
export async function sharedMemory(corpus: Corpus, effort: Effort): Promise<void> {
  const servers: Zswapd[] = [];
  for (const setting of SETTINGS) servers.push(await Zswapd.start({ sharedMemory: setting }));
  const onEach = async (task: (server: Zswapd) => Promise<unknown>): Promise<void> => {
    for (const server of servers) await task(server);
  };
  const speeds = await fillAndTrim(corpus, servers, effort);
  const measure = async (workloads: Record<string, Workload>, suffix = ''): Promise<void> => {
    for (const [name, workload] of Object.entries(workloads)) {
      const runs = await inTurn(
        corpus,
        servers.map((server) => [server, workload]),
        effort,
      );
      speeds.push(
        speedRow(
          name + suffix,
          runs.map((own) => own.map((run) => run.perSecond)),
        ),
      );
    }
    await onEach((server) => load(server.uri(), corpus, CHECK));
  };

  await onEach((server) => load(server.uri(), corpus, FILL));
  const densities = [await densityRow('Just written', servers)];
  const maxSize = Math.floor((await servers[0].stats()).poolBytes / 4);
  await Promise.all(servers.map((server) => server.send('POST', '/v1/devices/swap0/recompress', '{}')));
  await onEach((server) => server.send('POST', '/v1/pool/compact'));
  densities.push(await densityRow('Recompressed', servers));

  await onEach((server) => load(server.uri(), corpus, FILL));
  await measure(WORKLOADS);
  await onEach((server) => server.send('PATCH', '/v1/pool', JSON.stringify({ maxSize })));
  await onEach((server) => load(server.uri(), corpus, FILL));
  await measure(SMALL_WORKLOADS, ', small pool');
  await onEach((server) => server.kill());
  speeds.push(...(await inProcess(corpus, effort)));

  printTable('Speed with shared memory on and off', ['Workload', 'On ÷ off', 'Requests/s, on', 'Off'], speeds);
  printTable('Memory with it on and off', ['Pages', 'On ÷ off', 'Reported MiB, on', 'Off', 'On the tmpfs'], densities);
}

async function densityRow(name: string, servers: readonly Zswapd[]): Promise<Row> {
  const [on, off] = await Promise.all(servers.map((server) => server.reportedBytes()));
  return [name, (on / off).toFixed(3), ...[on, off, servers[0].sharedBytes].map((bytes) => (bytes / MIB).toFixed(1))];
}

/** These two get memory from the system and give it back, which the steady workloads hardly do. */
async function fillAndTrim(corpus: Corpus, servers: readonly Zswapd[], { rounds }: Effort): Promise<Row[]> {
  const [fills, trims] = [servers.map((): number[] => []), servers.map((): number[] => [])];
  for (let round = 0; round < rounds; round++) {
    for (const [index, server] of servers.entries()) {
      fills[index].push((await load(server.uri(), corpus, FILL)).perSecond);
      trims[index].push((await load(server.uri(), corpus, TRIM)).perSecond);
    }
  }
  return [speedRow('256K writes into an empty pool', fills), speedRow('1M trims of every page', trims)];
}

async function inProcess(corpus: Corpus, { rounds }: Effort): Promise<Row[]> {
  const benches: InProcess[] = [];
  try {
    for (const setting of SETTINGS)
      benches.push(
        await InProcess.filled(corpus, { driver: zsmalloc, sharedMemory: setting, instanceId: randomUUID() }),
      );
    return (['timeStores', 'timeLoads'] as const).map((method) => {
      const rates = benches.map((): number[] => []);
      for (let round = 0; round < rounds; round++) {
        for (const [index, bench] of benches.entries()) {
          const times = bench[method](20_000);
          rates[index].push((times.length * 1e6) / times.reduce((sum, time) => sum + time));
        }
      }
      return speedRow(`${method === 'timeStores' ? 'Store' : 'Load'} a random page, in process`, rates);
    });
  } finally {
    for (const { cache } of benches) await cache.close();
  }
}
