import { stat } from 'node:fs/promises';
import type { Command } from 'commander';
import type { DeviceView, ZswapClient } from '#client';
import { foliosOf, PAGE_BYTES, type Folio } from '#client/internal';
import { COMMAND, formatSize } from '#daemon';
import { InputFile } from '../files/input-file.js';
import { writeSparseFile, writeStandardOutput, type Sink } from '../files/output-file.js';
import { pipelined } from '../files/pipelined.js';
import { isZeros } from '../files/zeros.js';
import { examples, sizeArgument } from '../invocation/arguments.js';
import { Exit, Failure, failureOf } from '../invocation/failure.js';
import { connect } from '../invocation/find-daemon.js';
import { counted, print } from '../terminal/output.js';
import { withProgress } from '../terminal/progress.js';

const FOLIOS_IN_FLIGHT = 4;
const MAP_CELLS = 4096;

interface TransferOptions {
  readonly offset: number;
  readonly length?: number;
  readonly force?: boolean;
}

/** The bytes of a device that a file stands for. */
interface Span {
  readonly device: string;
  readonly offset: number;
  readonly length: number;
}

/** A folio, and the part of it that lies in the span. */
interface Piece extends Folio {
  readonly skippedBytes: number;
  readonly filePosition: number;
  readonly length: number;
}

export function addTransfers(program: Command): void {
  program
    .command('import <device> <file>')
    .description('copy a file or a disk onto a device')
    .option('--offset <size>', 'where on the device it goes; the bytes around it stay', sizeArgument, 0)
    .option('--force', 'even while clients have the device open')
    .addHelpText('after', examples('import scratch disk.raw', 'import scratch part.raw --offset 1M'))
    .action(importFile);
  program
    .command('export <device> <file>')
    .description('copy a device to a sparse, private file, or to - for standard output')
    .option('--offset <size>', 'where on the device to start', sizeArgument, 0)
    .option('--length <size>', 'default: up to the end', sizeArgument)
    .option('--force', 'replace the file if it exists')
    .addHelpText('after', examples('export scratch disk.raw', 'export scratch - --length 1G | sha256sum'))
    .action(exportFile);
}

async function importFile(name: string, path: string, options: TransferOptions, command: Command): Promise<void> {
  await InputFile.use(path, async (file) => {
    const client = await connect(command);
    const device = await client.device(name);
    const span = await spanOf(device, path, options.offset, file.sizeBytes);
    if (device.connections > 0 && !options.force) {
      const clients = counted(device.connections, 'client');
      throw new Failure(Exit.failed, `${name} has ${clients}, whose data would change; disconnect them or add --force`);
    }
    await withProgress('import', span.length, (advance) => storeSpan(client, span, file, advance));
    print(command, span, () => `Imported ${formatSize(span.length)} from ${path} to ${name}`);
  });
}

async function exportFile(name: string, path: string, options: TransferOptions, command: Command): Promise<void> {
  const { offset, length, force: mayReplace = false } = options;
  const client = await connect(command);
  const device = await client.device(name);
  const span = await spanOf(device, path, offset, length ?? Math.max(0, device.size - offset));
  const fill = (sink: Sink): Promise<void> =>
    withProgress('export', span.length, (advance) => loadSpan(client, span, sink, advance));
  if (path === '-') return writeStandardOutput(span.length, fill);
  await writeSparseFile(path, { sizeBytes: span.length, mayReplace }, fill);
  print(command, span, () => `Exported ${formatSize(span.length)} from ${name} to ${path}`);
}

async function spanOf(device: DeviceView, path: string, offset: number, length: number): Promise<Span> {
  const { name, size, state, problem, backing } = device;
  // The map of such a device is all holes, so an export would give zeros without an error.
  if (state === 'lost') throw new Failure(Exit.failed, `${problem}; "${COMMAND} reset ${name}" does that`);
  if (state === 'unavailable') throw new Failure(Exit.failed, String(problem));
  if (offset + length > size) {
    const where = offset > 0 ? ` from offset ${offset}` : '';
    throw new Failure(Exit.usage, `${length} bytes${where} do not fit the ${size} (${formatSize(size)}) of ${name}`);
  }
  if (typeof backing?.path === 'string' && (await isSameFile(path, backing.path))) {
    throw new Failure(Exit.usage, `${path} is the backing store of ${name}; name another file`);
  }
  return { device: name, offset, length };
}

async function isSameFile(...paths: [string, string]): Promise<boolean> {
  const [one, other] = await Promise.all(paths.map((path) => stat(path).catch(() => undefined)));
  return one !== undefined && one.dev === other?.dev && one.ino === other.ino;
}

function* piecesOf({ offset, length }: Span): Generator<Piece> {
  const [firstIndex, end] = [Math.floor(offset / PAGE_BYTES), offset + length];
  for (const { index, count } of foliosOf(firstIndex, length && Math.ceil(end / PAGE_BYTES) - firstIndex)) {
    const [from, to] = [Math.max(offset, index * PAGE_BYTES), Math.min(end, (index + count) * PAGE_BYTES)];
    yield { index, count, skippedBytes: from - index * PAGE_BYTES, filePosition: from - offset, length: to - from };
  }
}

async function storeSpan(
  client: ZswapClient,
  span: Span,
  file: InputFile,
  advance: (bytes: number) => void,
): Promise<void> {
  const storePiece = async ({ index, count, skippedBytes, filePosition, length }: Piece): Promise<number> => {
    const isRagged = length < count * PAGE_BYTES;
    const pages = isRagged ? await client.load(span.device, index, count) : Buffer.allocUnsafe(length);
    await file.read(filePosition, pages.subarray(skippedBytes, skippedBytes + length));
    await (isZeros(pages) ? client.invalidate(span.device, index, count) : client.store(span.device, index, pages));
    return length;
  };
  let storedBytes = 0;
  try {
    for await (const length of pipelined(piecesOf(span), FOLIOS_IN_FLIGHT, storePiece)) {
      storedBytes += length;
      advance(length);
    }
  } catch (error) {
    const { exitCode, message } = failureOf(error);
    throw new Failure(exitCode, `The import stopped after ${storedBytes} of ${span.length} bytes: ${message}`);
  }
}

async function loadSpan(client: ZswapClient, span: Span, sink: Sink, advance: (bytes: number) => void): Promise<void> {
  const { cells, slotsPerCell } = await client.map(span.device, MAP_CELLS);
  const loadPiece = async (piece: Piece): Promise<[Piece, Buffer | undefined]> => {
    const { index, count } = piece;
    const itsCells = cells.slice(Math.floor(index / slotsPerCell), Math.ceil((index + count) / slotsPerCell));
    return [piece, /^\.+$/.test(itsCells) ? undefined : await client.load(span.device, index, count)];
  };
  for await (const [piece, pages] of pipelined(piecesOf(span), FOLIOS_IN_FLIGHT, loadPiece)) {
    if (pages) await sink(piece.filePosition, pages.subarray(piece.skippedBytes, piece.skippedBytes + piece.length));
    advance(piece.length);
  }
}
