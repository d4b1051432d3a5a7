import { checkWhole } from '../checks.js';
import type { CodecChoice } from '../codecs/codec.js';
import { resolveCodec, type Codec } from '../codecs/codecs.js';
import { LIMITS, MAX_GROUP_PAGES } from '../limits.js';
import type { Log } from '../log.js';

export interface RecompressionOptions {
  /** Up to three secondary codecs, by priority. Default: zstd. */
  readonly codecs?: readonly CodecChoice[];
  /** Whether idle pages, and older ones near a limit, are recompressed without being asked for. Default: yes. */
  readonly automatic?: boolean;
  /** How long a page must have been unused to count as idle. Default: 180. */
  readonly idleSeconds?: number;
  /** How much of one core the idle pages may take. Default: 20. */
  readonly cpuPercent?: number;
  /** How many neighbouring pages are compressed together; 1 turns cold groups off. Default: 12, the most. */
  readonly groupPages?: number;
}

export interface RecompressionSettings extends Required<RecompressionOptions> {
  readonly codecs: readonly Codec[];
}

export const RECOMPRESSION_DEFAULTS: Required<RecompressionOptions> = {
  codecs: [{ algo: 'zstd' }],
  automatic: true,
  idleSeconds: 180,
  cpuPercent: 20,
  groupPages: MAX_GROUP_PAGES,
};

export function resolveSettings(
  options: RecompressionOptions,
  previous: Required<RecompressionOptions>,
  log: Log,
): RecompressionSettings {
  const codecs = options.codecs ?? previous.codecs;
  checkWhole('The number of secondary codecs', codecs.length, 0, LIMITS.secondaryCodecs);
  return {
    codecs: codecs.map((choice) => resolveCodec(choice, 'cold', log)),
    automatic: options.automatic ?? previous.automatic,
    idleSeconds: checkWhole('idleSeconds', options.idleSeconds ?? previous.idleSeconds, 0),
    cpuPercent: checkWhole('cpuPercent', options.cpuPercent ?? previous.cpuPercent, 1, 100),
    groupPages: checkWhole('groupPages', options.groupPages ?? previous.groupPages, 1, MAX_GROUP_PAGES),
  };
}

/** A sentence for each secondary codec that would only burn CPU. */
export function futileCodecs(
  primary: Codec,
  { codecs, groupPages }: Pick<RecompressionSettings, 'codecs' | 'groupPages'>,
): string[] {
  return codecs.flatMap((codec, index) => {
    const isNoBetterThan = (other: Codec): boolean =>
      codec.algo === other.algo ? codec.level <= other.level : codec.algo === 'lz4';
    // In a group, even the pool's own codec gains.
    const rivals = groupPages > 1 && codec.algo === primary.algo ? [] : [primary];
    const rival = [...rivals, ...codecs.slice(0, index)].find(isNoBetterThan);
    if (!rival) return [];
    return `Recompression with ${codec.algo} ${codec.level} can gain next to nothing after ${rival.algo} ${rival.level}`;
  });
}
