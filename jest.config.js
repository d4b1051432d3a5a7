import { readdirSync } from 'node:fs';
import { availableParallelism } from 'node:os';

const libraries = readdirSync(new URL('libs', import.meta.url)).join('|');

/** Transpiles without checking types, which `npm run typecheck` does. */
const swc = {
  jsc: {
    target: 'es2023',
    parser: { syntax: 'typescript', decorators: true },
    transform: { legacyDecorator: true, decoratorMetadata: true },
  },
};

function project(displayName, ...testMatch) {
  return {
    displayName,
    testMatch,
    testEnvironment: '<rootDir>/test/support/jest-environment.js',
    extensionsToTreatAsEsm: ['.ts'],
    transform: { '\\.ts$': ['@swc/jest', swc] },
    modulePathIgnorePatterns: ['<rootDir>/dist/'],
    moduleNameMapper: {
      [`^#(${libraries})$`]: '<rootDir>/libs/$1/src/index.ts',
      [`^#(${libraries})/(.*)$`]: '<rootDir>/libs/$1/src/$2.ts',
      '^#daemon$': '<rootDir>/apps/daemon/src/index.ts',
      '^#daemon/(.*)$': '<rootDir>/apps/daemon/src/$1.ts',
      '^(\\.{1,2}/.*)\\.js$': '$1',
    },
  };
}

const SLOW = '**/*.slow.spec.ts';

export default {
  testTimeout: 60_000,
  // Jest's default would leave one of two cores idle.
  maxWorkers: Math.max(2, availableParallelism() - 1),
  testSequencer: '<rootDir>/test/support/jest-sequencer.js',
  projects: [
    project('unit', '<rootDir>/{apps,libs}/**/*.spec.ts', `!${SLOW}`),
    project('e2e', '<rootDir>/test/{e2e,library,promises,simulation,tools}/**/*.spec.ts', `!${SLOW}`),
    project('slow', SLOW),
    project('interop', '<rootDir>/test/interop/**/*.spec.ts'),
  ],
};
