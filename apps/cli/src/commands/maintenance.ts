// zram's commands. Each answers when it is done, with what it achieved.
import type { Command } from 'commander';
import type { DeviceView, ZswapClient } from '#client';
import type { RecompressChoice, WritebackChoice } from '#client/internal';
import { COMMAND, formatSize } from '#daemon';
import type { RecompressionResult, WritebackResult } from '#zswap';
import { examples } from '../invocation/arguments.js';
import { Exit, Failure } from '../invocation/failure.js';
import { connect } from '../invocation/find-daemon.js';
import { contentsOf, refusesClients } from '../reports/device-report.js';
import { confirm } from '../terminal/confirm.js';
import { counted, print } from '../terminal/output.js';
import { addDestroyOptions, type DestroyOptions } from './devices.js';

const TYPE_HELP = 'idle, huge, huge_idle, incompressible or all (the default)';
const DEVICE_HELP = 'default: every device';

export function addMaintenance(program: Command): void {
  program
    .command('compact')
    .description("close the pool's gaps, and give the memory back")
    .action(async (_, command: Command) => {
      print(command, await (await connect(command)).compact(), ({ freedBytes }) => `Freed ${formatSize(freedBytes)}`);
    });
  for (const add of [addIdle, addRecompress, addWriteback, addReclaim, addEncrypt, addRetry, addReset]) add(program);
}

function addIdle(program: Command): void {
  program
    .command('idle')
    .description('mark pages idle, for recompress or writeback with --type idle')
    .argument('[device]', DEVICE_HELP)
    .option('--age <time>', 'only those that were unused for this long')
    .addHelpText('after', examples('idle swap0 --age 1h', 'writeback swap0 --type idle'))
    .action((name: string | undefined, { age }: { age?: string }, command: Command) =>
      onDevices(command, name, {
        run: (client, device) => client.markIdle(device, age),
        describe: ({ markedPages }) => `marked ${counted(markedPages, 'page')} idle`,
      }),
    );
}

function addRecompress(program: Command): void {
  program
    .command('recompress')
    .description('recompress pages now, with the secondary codecs')
    .argument('[device]', DEVICE_HELP)
    .option('--type <type>', TYPE_HELP)
    .option('--threshold <size>', 'only pages that take at least this much')
    .option('--algo <codec>', 'only this codec')
    .option('--priority <number>', 'only the secondary codec of this priority, from 1')
    .option('--max-pages <count>', 'stop after this many pages of a device')
    .addHelpText('after', examples(`recompress && ${COMMAND} compact`, 'recompress swap0 --type idle --threshold 1K'))
    .action((name: string | undefined, choice: RecompressChoice, command: Command) =>
      onDevices(command, name, { run: (client, device) => client.recompress(device, choice), describe: recompressed }),
    );
}

function addWriteback(program: Command): void {
  program
    .command('writeback')
    .description('move pages from RAM to the backing store')
    .argument('[device]', `${DEVICE_HELP} that has one`)
    .option('--type <type>', TYPE_HELP)
    .option('--index <slot>', 'only this page')
    .option('--count <count>', 'or this many from there on')
    .addHelpText('after', examples('writeback swap0 --type incompressible', 'writeback swap0 --index 0 --count 256'))
    .action((name: string | undefined, choice: WritebackChoice, command: Command) =>
      onDevices(command, name, {
        needsBacking: true,
        run: (client, device) => client.writeback(device, choice),
        describe: writtenBack,
      }),
    );
}

function addReclaim(program: Command): void {
  program
    .command('reclaim')
    .description("write back a cgroup's coldest pages")
    .argument('[cgroup]', 'its path', '/')
    .option('--size <size>', 'how much compressed memory to free; default: all that can go')
    .addHelpText('after', examples('reclaim /vms/a --size 100M'))
    .action(async (path: string, { size }: { size?: string }, command: Command) => {
      print(command, await (await connect(command)).reclaim(path, size), ({ reclaimedBytes, writtenPages }) =>
        writtenPages > 0
          ? `Wrote back ${counted(writtenPages, 'page')}, freeing ${formatSize(reclaimedBytes)}`
          : 'Wrote back nothing; a page needs a backing store, writeback on in its cgroup, and budget left',
      );
    });
}

function addEncrypt(program: Command): void {
  program
    .command('encrypt')
    .description('encrypt what was stored before there was a key, and erase what is left of it')
    .argument('[device]', DEVICE_HELP)
    .addHelpText('after', examples('encrypt', 'encrypt swap0'))
    .action((name: string | undefined, _, command: Command) =>
      onDevices(command, name, {
        run: (client, device) => client.encrypt(device),
        describe: ({ encryptedPages }) => `encrypted ${counted(encryptedPages, 'page')}`,
      }),
    );
}

function addRetry(program: Command): void {
  program
    .command('retry <name>')
    .description('try now to open a device that is unavailable')
    .addHelpText('after', examples('retry swap0'))
    .action(async (name: string, _, command: Command) => {
      print(command, await (await connect(command)).retry(name), ({ problem }) => problem ?? `${name} takes clients`);
    });
}

function addReset(program: Command): void {
  addDestroyOptions(program.command('reset <name>'))
    .description('drop every page of a device, also of one that is lost or unavailable')
    .addHelpText('after', examples('reset swap0 --yes'))
    .action(async (name: string, { yes, force }: DestroyOptions, command: Command) => {
      const client = await connect(command);
      const device = await client.device(name);
      const image = device.backing?.type === 'image' ? `, and the image ${device.backing.path}` : '';
      // An image may still hold much, whatever a crash has lost.
      if (!yes && (device.state !== 'lost' || image)) {
        await confirm(`This erases ${contentsOf(device)} on ${name}${image}`);
      }
      print(command, await client.reset(name, { force }), () => `Reset ${name}; it is empty and takes clients`);
    });
}

interface DeviceCommand<T> {
  readonly needsBacking?: boolean;
  run(client: ZswapClient, device: string): Promise<T>;
  describe(result: T): string;
}

/** Runs on the named device, or else on all that are fit. In the second case the JSON has the results by name. */
async function onDevices<T>(command: Command, name: string | undefined, job: DeviceCommand<T>): Promise<void> {
  const client = await connect(command);
  if (name !== undefined)
    return print(command, await job.run(client, name), (result) => `${name}: ${job.describe(result)}`);

  const isFit = (device: DeviceView): boolean =>
    !refusesClients(device) && (!job.needsBacking || device.backing !== null);
  const devices = (await client.devices()).filter(isFit);
  if (devices.length === 0) {
    throw new Failure(
      Exit.failed,
      `No working device${job.needsBacking ? ' has a backing store' : ''}; see "${COMMAND} devices"`,
    );
  }
  const results: [string, T][] = [];
  for (const device of devices) results.push([device.name, await job.run(client, device.name)]);
  print(command, Object.fromEntries(results), () =>
    results.map(([each, result]) => `${each}: ${job.describe(result)}`),
  );
}

function recompressed({ examinedPages, recompressedPages, hopelessPages, savedBytes }: RecompressionResult): string {
  if (examinedPages === 0) return 'no page to recompress: none is of the kind asked for, or all were tried already';
  const hopeless = hopelessPages > 0 ? `; ${counted(hopelessPages, 'page')} will not be tried again` : '';
  return `recompressed ${counted(recompressedPages, 'page')}, saving ${formatSize(savedBytes)}${hopeless}`;
}

function writtenBack({ writtenPages, freedBytes, skippedPages, budgetSpent }: WritebackResult): string {
  const cause = budgetSpent ? 'the writeback budget is spent' : 'their cgroup forbids writeback, or they changed';
  const skipped = skippedPages > 0 ? `; skipped ${counted(skippedPages, 'page')}: ${cause}` : '';
  return `wrote back ${counted(writtenPages, 'page')}, freeing ${formatSize(freedBytes)}${skipped}`;
}
