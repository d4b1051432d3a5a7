import { execFileSync } from 'node:child_process';
import { join } from 'node:path';
import { ROOT } from './workbench.js';

export const GUEST_TOOL = join(ROOT, 'tools/guest.sh');

export interface ZramFigures {
  /** Such as `6.1`. */
  readonly kernel: string;
  /** `mem_used_total`. */
  readonly usedBytes: Readonly<Record<'lz4' | 'zstd', number>>;
}

/** What a real kernel's zram needs for a file of pages. */
export function measureZram(pagesFile: string): ZramFigures {
  const output = execFileSync('bash', [GUEST_TOOL, 'zram', pagesFile], { encoding: 'utf8' });
  const [lz4, zstd] = ['lz4', 'zstd'].map((codec) => {
    const line = new RegExp(`^zram ${codec} (\\d+\\.\\d+)\\S* \\d+ (\\d+)$`, 'm').exec(output);
    if (!line) throw new Error(`The guest gave no figure for zram with ${codec}: ${output}`);
    return line;
  });
  return { kernel: lz4[1], usedBytes: { lz4: Number(lz4[2]), zstd: Number(zstd[2]) } };
}
