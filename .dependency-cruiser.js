// Which part may import which. `npm run check:imports` applies these rules, to type imports too.

/** From the top down. A part imports only from the lines below its own. */
const LAYERS = [
  ['apps/cli'],
  ['apps/daemon'],
  ['apps/dashboard'],
  ['libs/client'],
  ['libs/nbd', 'libs/vhost-user'],
  ['libs/block-device', 'libs/zswap'],
  ['libs/backing', 'libs/drivers'],
  ['libs/zpool'],
  ['libs/system'],
];

/** The same inside libs/zswap/src. The other files directly in that folder are the lowest layer. */
const CACHE_LAYERS = [
  ['index.ts', 'internal.ts'],
  ['api'],
  ['saved-state'],
  ['policy'],
  ['devices'],
  ['pages'],
  ['cgroups', 'pools'],
  ['cipher', 'codecs'],
];

const CACHE = 'libs/zswap/src/';
export const TESTS = '\\.spec\\.ts$|/testing/';

const anyOf = (parts, folder = '') => `^${folder}(${parts.join('|')})(/|$)`;
const rule = (name, from, to) => ({ name, severity: 'error', from, to });

function downwardsOnly(layers, folder, exempt) {
  return layers.flatMap((layer, index) =>
    layer.map((part) =>
      rule(
        'only-lower-layers',
        { path: anyOf([part], folder), ...exempt },
        { path: anyOf(layers.slice(0, index + 1).flat(), folder), pathNot: anyOf([part], folder) },
      ),
    ),
  );
}

const cacheParts = anyOf(CACHE_LAYERS.flat(), CACHE);

export default {
  forbidden: [
    ...downwardsOnly(LAYERS),
    ...downwardsOnly(CACHE_LAYERS, CACHE, { pathNot: TESTS }),
    rule('only-lower-layers', { path: `^${CACHE}[^/]+$`, pathNot: [cacheParts, TESTS] }, { path: cacheParts }),
    rule('part-has-no-layer', { path: '^(apps|libs)/', pathNot: anyOf(LAYERS.flat()) }, {}),
    rule('part-has-no-layer', { path: `^${CACHE}[^/]+/`, pathNot: [cacheParts, TESTS] }, {}),
    rule(
      'protocols-know-no-cache',
      { path: '^libs/(nbd|vhost-user|block-device)/' },
      { path: '^libs/(zswap|backing|drivers|zpool)/' },
    ),
    rule('the-cache-is-given-its-driver', { path: '^libs/zswap/' }, { path: '^libs/drivers/' }),
    rule('no-nest-in-libraries', { path: '^libs/' }, { path: '(^|/)@nestjs/' }),
    rule(
      'other-parts-by-#-name',
      { path: '^((?:apps|libs)/[^/]+)/' },
      { path: '^(apps|libs)/', pathNot: '^$1/', dependencyTypesNot: ['aliased'] },
    ),
    rule('unknown-module', { pathNot: TESTS }, { couldNotResolve: true }),
  ],
  options: {
    tsPreCompilationDeps: true,
    doNotFollow: { path: 'node_modules' },
    enhancedResolveOptions: { exportsFields: ['exports'], conditionNames: ['import', 'node', 'types', 'default'] },
  },
};
