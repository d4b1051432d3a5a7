import { libc } from '#system';
import { engineOf } from '#zswap/internal';
import { warning, type Hint, type Outcome } from './check.js';

const LIBRARIES = [
  { algo: 'lz4', library: 'liblz4', debian: 'liblz4-1', cost: 'every store and load with lz4 is slower' },
  { algo: 'zstd', library: 'libzstd', debian: 'libzstd1', cost: 'cold pages take more RAM, and more CPU' },
] as const;

/** Are the quick codecs there? */
export function checkCodecs(hint: Hint): Outcome {
  const summary = `${LIBRARIES.map(({ library }) => library).join(' and ')} are in use`;
  const missing = LIBRARIES.filter(({ algo, library }) => engineOf(algo)?.name !== library);
  if (missing.length > 0 && !libc) {
    const problem = 'There are no native calls, so the codecs are slower, and there is no shared memory or vhost-user';
    const cause =
      process.env.ZSWAPD_NATIVE === 'off'
        ? 'Unset ZSWAPD_NATIVE'
        : "Install zswapd anew on 64-bit Linux, with npm's optional dependencies";
    return { summary, findings: [warning('no_native_calls', problem, `${cause}, then stop and start the daemon`)] };
  }
  const findings = missing.map(({ library, debian, cost }) =>
    warning(
      `no_${library}`,
      `${library} is missing, so ${cost}`,
      `Install it (\`apt install ${debian}\` on Debian), then run ${hint('restart')}`,
    ),
  );
  return { summary, findings };
}
