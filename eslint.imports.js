// Imports point one way. Each part lists the libraries that it may use; nothing reaches another by a relative path.
import typescript from 'typescript-eslint';

const mayImport = {
  'apps/daemon': ['backing', 'block-device', 'drivers', 'nbd', 'system', 'zpool', 'zswap'],
  'libs/backing': ['system'],
  'libs/drivers': ['system', 'zpool'],
  'libs/nbd': ['block-device', 'system'],
  'libs/system': [],
  'libs/zpool': ['system'],
  'libs/zswap': ['backing', 'system', 'zpool'],
};
const libraries = mayImport['apps/daemon'];

function forbidden(part, allowed) {
  const others = libraries.filter((library) => !allowed.includes(library));
  return [
    { regex: `(^|/)(apps|libs)/|\\.\\./(${libraries.join('|')})/src/`, message: 'Import a library by its # name.' },
    ...others.map((library) => ({ regex: `^#${library}(/|$)`, message: `${part} may not depend on ${library}.` })),
    ...(part.startsWith('libs/') ? [{ regex: '^@nestjs/', message: 'The libraries never import Nest.' }] : []),
  ];
}

export default Object.entries(mayImport).map(([part, allowed]) => ({
  files: [`${part}/**/*.ts`],
  languageOptions: { parser: typescript.parser },
  linterOptions: { reportUnusedDisableDirectives: false },
  plugins: { '@typescript-eslint': typescript.plugin },
  rules: { 'no-restricted-imports': ['error', { patterns: forbidden(part, allowed) }] },
}));
