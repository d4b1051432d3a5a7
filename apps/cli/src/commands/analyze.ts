import { InvalidArgumentError, Option, type Command } from 'commander';
import { formatSize } from '#daemon';
import type { CodecName } from '#zswap';
import type { Analysis } from '../files/analysis.js';
import { InputFile } from '../files/input-file.js';
import { examples, sizeArgument } from '../invocation/arguments.js';
import { Exit, Failure } from '../invocation/failure.js';
import { formatRatio, print, table } from '../terminal/output.js';

const MIB = 2 ** 20;
const CODECS: readonly CodecName[] = ['lz4', 'zstd', 'deflate'];

export function addAnalyze(program: Command): void {
  const sample = new Option('--sample <size>', 'read no more than this, which also bounds the RAM used; or all');
  program
    .command('analyze <file>')
    .description('tell how much RAM a memory image or a disk would need; needs no daemon')
    .configureHelp({ showGlobalOptions: false })
    .addOption(sample.argParser(sampleArgument).default(64 * MIB, '64M'))
    .addOption(new Option('--compressor <codec>', 'try this one alone').choices(CODECS))
    .option('--json', 'print JSON')
    .addHelpText('after', examples('analyze guest-memory.raw', 'analyze /dev/vdb --sample 1G --compressor lz4'))
    .action(async (path: string, options: { sample: number; compressor?: CodecName }, command: Command) => {
      const analysis = await InputFile.use(path, async (file) => {
        if (file.sizeBytes === 0) throw new Failure(Exit.usage, `${path} is empty`);
        const { analyze } = await import('../files/analysis.js');
        return analyze(file, options.sample, options.compressor ? [options.compressor] : CODECS);
      });
      print(command, { file: path, ...analysis }, () => report(path, analysis));
    });
}

function sampleArgument(text: string): number {
  const sizeBytes = text === 'all' ? Infinity : sizeArgument(text);
  if (sizeBytes < MIB) throw new InvalidArgumentError('It must be at least 1M.');
  return sizeBytes;
}

function report(path: string, analysis: Analysis): string[] {
  const { fileBytes, sampledBytes, dataBytes, recompression, missingCodecs, results } = analysis;
  const rows = results.map(({ compressor, dedup, writtenBytes, recompressedBytes }) => [
    compressor,
    dedup ? 'on' : 'off',
    ...[writtenBytes, recompressedBytes].flatMap((ram) => [formatSize(ram), formatRatio(dataBytes, ram)]),
  ]);
  const sampling = [
    `These are estimates from ${formatSize(sampledBytes)}, taken in runs from all over the file; --sample reads more.`,
    'A sample misses most duplicates, so dedup may save more than is shown.',
  ];
  return [
    `${path}: ${formatSize(fileBytes)}, of which ${formatSize(dataBytes)} is data; pages of zeros are taken for holes`,
    '',
    ...table([['CODEC', 'DEDUP', 'JUST-WRITTEN', 'RATIO', 'RECOMPRESSED', 'RATIO'], ...rows], '<<>>>>'),
    '',
    `Sizes are RAM, metadata included. Ratios leave the zeros out. Recompression is with ${recompression}.`,
    ...(sampledBytes < fileBytes ? sampling : []),
    ...missingCodecs.map((codec) => `This machine has no ${codec}.`),
  ];
}
