import { fileURLToPath } from 'node:url';
import { expect, it } from '@jest/globals';
import ts from 'typescript';
import { builtInDrivers } from './index.js';

const pathOf = (relative) => fileURLToPath(new URL(relative, import.meta.url));

/** Compiles the lines as a file beside this one, and returns the errors' codes by line. */
function errorCodes(lines) {
  const fileName = pathOf('./imaginary.ts');
  const options = {
    strict: true,
    noEmit: true,
    types: [],
    target: ts.ScriptTarget.ES2023,
    lib: ['lib.es2023.d.ts'],
    module: ts.ModuleKind.NodeNext,
    paths: { '#zpool': [pathOf('../../zpool/src/index.ts')], '#system': [pathOf('../../system/src/index.ts')] },
  };
  const host = ts.createCompilerHost(options);
  const { readFile } = host;
  host.readFile = (name) => (name === fileName ? lines.join('\n') : readFile(name));
  const program = ts.createProgram([fileName], options, host);
  const file = program.getSourceFile(fileName);
  const codes = lines.map(() => []);
  for (const { start, code } of program.getSemanticDiagnostics(file)) {
    codes[file.getLineAndCharacterOfPosition(start).line].push(code);
  }
  return codes;
}

it("a driver's handle fits that driver and no other, and a plain number fits none", () => {
  const WRONG_ARGUMENT = 2345;
  const types = builtInDrivers.map(({ type }) => type);
  const cases = [
    [`import { ${types.join(', ')} } from './index.js';`, []],
    [`import { PageAllocator } from '#zpool';`, []],
    [`declare function succeeded<T>(result: T): Exclude<T, string>;`, []],
    ...types.flatMap((type) => [
      [`const ${type}Pool = ${type}.create('', new PageAllocator(), {});`, []],
      [`const ${type}Handle = succeeded(${type}.malloc(${type}Pool, 1));`, []],
      [`${type}.free(${type}Pool, 1);`, [WRONG_ARGUMENT]],
    ]),
    ...types.flatMap((type) =>
      types.map((owner) => [`${type}.free(${type}Pool, ${owner}Handle);`, owner === type ? [] : [WRONG_ARGUMENT]]),
    ),
  ];
  const lines = cases.map(([line]) => line);
  expect(errorCodes(lines).map((codes, index) => [lines[index], codes])).toEqual(cases);
});
