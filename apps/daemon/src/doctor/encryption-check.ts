import type { Device } from '#zswap';
import { warning, type Hint, type Outcome } from './check.js';

/** For a daemon with a key: is anything left from before it had one? */
export function checkEncryption(devices: readonly Device[], hint: Hint): Outcome {
  const findings = devices.flatMap((device) => {
    const { name, isUnavailable } = device;
    const stats = isUnavailable ? null : device.stats().encryption;
    if (!stats?.hasPlainRemains) return [];
    const what = stats.plainPages > 0 ? `has ${stats.plainPages} pages` : 'may have data';
    const problem = `Device ${name} ${what} stored in the clear, from before there was a key`;
    return warning('plain_remains', problem, `Run ${hint(`encrypt ${name}`)}; its clients can go on meanwhile`, name);
  });
  const hasImage = devices.some(({ parts }) => parts.link?.image);
  return { summary: `Swap files, Redis and saved pages are encrypted${hasImage ? '; images are not' : ''}`, findings };
}
