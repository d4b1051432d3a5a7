import { InvalidArgumentError, type Command } from 'commander';
import type { DriverView, PoolChange, PoolView } from '#client';
import { COMMAND, formatSize } from '#daemon';
import { defaultCommand, demandChange, examples } from '../invocation/arguments.js';
import { connect } from '../invocation/find-daemon.js';
import { poolUse, recompressionPolicy } from '../reports/status-report.js';
import { print, table } from '../terminal/output.js';

type SetOptions = Omit<PoolChange, 'recompression'> & NonNullable<PoolChange['recompression']>;

export function addPool(program: Command): void {
  const pool = program
    .command('pool')
    .description("show or set the pool's driver, codecs and limit")
    .addHelpText('after', examples('pool', 'pool set --max-size 2G'));
  defaultCommand(pool, 'show')
    .description('show the settings, and the pools that are draining (the default)')
    .action(async (_, command: Command) => print(command, await (await connect(command)).pool(), poolDetails));
  addSet(pool);
  program
    .command('drivers')
    .description('list the zpool drivers, plugins included')
    .action(async (_, command: Command) => print(command, await (await connect(command)).drivers(), driverList));
}

function addSet(pool: Command): void {
  pool
    .command('set')
    .description('change the pool while it is in use')
    .option('--max-size <size>', 'RAM for compressed pages, as in 2G or 20%')
    .option('--accept-threshold-percent <percent>', 'a full pool takes pages again at this part of its limit')
    .option('--keep-free <size|auto>', 'shrink when the host or the cgroup has less memory available; 0 never does')
    .option('--driver <type>', `one that "${COMMAND} drivers" lists`)
    .option('--driver-options <json>', "the driver's own options", jsonArgument)
    .option('--compressor <codec>', 'lz4, zstd or deflate')
    .option('--level <level>', "the compressor's level")
    .option('--dedup <on|off|global>', 'let equal pages share memory; global does so across cgroups')
    .option('--reset-peak', 'start measuring the peak anew')
    .optionsGroup('Recompression:')
    .option('--codecs <list>', 'up to three, as in zstd:9,deflate; or none', codecsArgument)
    .option('--automatic <on|off>', 'recompress idle pages without being asked')
    .option('--idle-age <time>', 'how long a page must have been unused')
    .option('--cpu-percent <percent>', 'how much of one core it may take')
    .option('--group-pages <count>', 'how many neighbours are compressed together')
    .addHelpText('after', examples('pool set --compressor zstd --dedup on', 'pool set --codecs zstd:15 --idle-age 10m'))
    .action(async (options: SetOptions, command: Command) => {
      demandChange(command);
      const { codecs, automatic, idleAge, cpuPercent, groupPages, ...change } = options;
      const recompression = { codecs, automatic, idleAge, cpuPercent, groupPages };
      const isTouched = Object.values(recompression).some((value) => value !== undefined);
      const client = await connect(command);
      print(command, await client.configurePool(isTouched ? { ...change, recompression } : change), poolDetails);
    });
}

function jsonArgument(text: string): unknown {
  try {
    return JSON.parse(text);
  } catch {
    throw new InvalidArgumentError('It must be JSON, such as {"blockSize":2048}.');
  }
}

function codecsArgument(text: string): unknown[] {
  if (text === 'none') return [];
  return text.split(',').map((codec) => {
    const [algo, level] = codec.split(/:(.*)/);
    return { algo, level };
  });
}

function poolDetails(pool: PoolView): string[] {
  const { cpuPercent, groupPages } = pool.recompression;
  const hasOptions = Object.keys(pool.driverOptions).length > 0;
  const settings = [
    ['use', poolUse(pool, formatSize)],
    ['peak', formatSize(pool.peakBytes)],
    ['accept threshold', `${pool.acceptThresholdPercent}%`],
    ['keep free', typeof pool.keepFree === 'number' ? formatSize(pool.keepFree) : 'auto'],
    ['driver', hasOptions ? `${pool.driver} ${JSON.stringify(pool.driverOptions)}` : pool.driver],
    ['compressor', `${pool.compressor} ${pool.level}`],
    ['dedup', { true: 'on', false: 'off', global: 'global' }[`${pool.dedup}`]],
    ['recompression', `${recompressionPolicy(pool)}; groups of ${groupPages} pages, ${cpuPercent}% of a core`],
  ];
  const pools = pool.pools.map(({ state, driver, compressor, objects, compressedBytes, poolBytes }) => [
    ...[state, driver, compressor, String(objects)],
    ...[compressedBytes, poolBytes].map(formatSize),
  ]);
  return [
    ...table(settings),
    '',
    ...table([['POOL', 'DRIVER', 'CODEC', 'OBJECTS', 'COMPR', 'RAM'], ...pools], '<<<>>>'),
  ];
}

function driverList(drivers: readonly DriverView[]): string[] {
  const rows = drivers.map(({ type, builtIn, compacts, current }) => [
    type,
    builtIn ? 'built in' : 'plugin',
    ...[compacts, current].map((isSo) => (isSo ? 'yes' : 'no')),
  ]);
  return table([['DRIVER', 'FROM', 'COMPACTS', 'CURRENT'], ...rows]);
}
