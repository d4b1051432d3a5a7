// The guard itself: each kind of name is removed, retyped and added to in a small made-up surface.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, describe, expect, it } from '@jest/globals';
import { cleanUp, scratchFolder } from '../support/daemon.js';
import { readHelp } from './readers/commands.js';
import { readMetrics, readOpenApi } from './readers/daemon.js';
import { readExports } from './readers/exports.js';
import { brokenPromises, Surface } from './surface.js';

afterAll(cleanUp);

async function broken(read, before, after) {
  const [released, current] = [new Surface(), new Surface()];
  await read(released, before);
  await read(current, after);
  return brokenPromises(released, current);
}

describe('exports', () => {
  /** The released declaration, a break of it, what the guard says to that, and a change that must pass. */
  const CASES = [
    ['const a: 1', 'const other: 1', 'a: is gone', 'const a: 1, more: 2'],
    ['const b: number', 'const b: string', 'b: was number, is string'],
    ['class c { m(): void }', 'class c { private m }', 'c m: is gone', 'class c { m(): void; n(x: 1): void }'],
    ['class d { m(x: 1 | 2): void }', 'class d { m(x: 1): void }', 'd m (0): was', 'class d { m(x: number): void }'],
    ['class e { constructor() }', 'class e { constructor(x: 1) }', 'e static (0): is now required', 'class e { constructor(x?: 1) }'],
    ['function f(): number', 'function f(): Promise<number>', 'f (): was number, is Promise'],
    ['function g(): Promise<{ x: number }[]>', 'function g(): Promise<{ x?: number }[]>', 'g () await [] x: was', 'function g(): Promise<{ x: number; y: 1 }[]>'],
    ['function h(o: { x?: 1 }): void', 'function h(o: { x: 1 | undefined }): void', 'h (0) x: is now required', 'function h(o?: { x?: 1; y?: 2 }): void'],
    ['function i(on: (x: number) => void): void', 'function i(on: (x: number | null) => void): void', 'i (0) (0): was', 'function i(on: (x: number, y: 1) => void): void'],
    [`const j: 'a' | 'b'`, `const j: 'a' | 'c'`, 'j: was', `const j: 'a' | 'b' | 'c'`],
    [`type K = { type: 'a'; x: 1 } | { type: 'b'; x: 1 }`, `type K = { type: 'a'; x: 1 } | { type: 'b' }`, 'K type="b" x: is gone', `type K = { type: 'a'; x: 1 } | { type: 'b'; x: 1 } | { type: 'c' }`],
    ['class l { x: Uint8Array }', 'class l { x: Uint16Array }', 'l x: was Uint8Array, is Uint16Array'],
    ['class m {}', 'interface m {}', 'm: '],
  ]; // prettier-ignore

  function read(surface, declarations) {
    const root = scratchFolder();
    const manifest = { name: 'p', type: 'module', exports: { '.': './index.js' } };
    const values = declarations.join('\n').matchAll(/^(?:const|class|function) (\w+)/gm);
    writeFileSync(join(root, 'package.json'), JSON.stringify(manifest));
    writeFileSync(join(root, 'index.d.ts'), declarations.map((line) => `export declare ${line};`).join('\n'));
    writeFileSync(join(root, 'index.js'), [...values].map(([, name]) => `export const ${name} = 0;`).join('\n'));
    return readExports({ root, manifest }, surface);
  }
  const released = CASES.map(([before]) => before);

  it('may not go or change their types', async () => {
    const lines = await broken(
      read,
      released,
      CASES.map(([, after]) => after),
    );
    expect(lines).toEqual(
      expect.arrayContaining(CASES.map(([, , line]) => expect.stringContaining(`export p ${line}`))),
    );
  });

  it('may grow', async () => {
    const grown = CASES.map(([before, , , after = before]) => after);
    expect(await broken(read, released, grown)).toEqual([]);
  });
});

const HELP = `Options:
  -s, --size <size>    how much
  --type <type>        of the store (choices: "file",
                       "redis")

Commands:
  show [name]  shows it
`;
const METRICS =
  '# TYPE a_total counter\na_total{reason="full"} 1\n# TYPE b histogram\nb_bucket{le="1",command="read"} 1\n';
const BODY = '{"type":"object","properties":{"size":{"oneOf":[{"type":"number"},{"type":"string"}]}}}';
const ROUTES = `{"paths":{"/a":{"put":{"parameters":[{"name":"n","in":"query","schema":{"type":"integer"}}],
  "requestBody":{"content":{"application/json":{"schema":${BODY}}}}}}}}`;

const KINDS = {
  help: [HELP, (surface, text) => readHelp(surface, 'cli', text)],
  metrics: [METRICS, readMetrics],
  routes: [ROUTES, (surface, text) => readOpenApi(surface, JSON.parse(text))],
  answer: ['{"list":[{"size":1}]}', (surface, text) => surface.addAnswer('answer', JSON.parse(text))],
  config: ['{"age":60}', (surface, text) => surface.addAnswer('config', JSON.parse(text), { exact: true })],
};

it.each([
  ['help', '--size', '--bytes', ['cli --size: is gone']],
  ['help', '-s, ', '', ['cli -s: is gone']],
  ['help', '-s, --size <size>', '-s, --size', ['cli -s: was size, is switch', 'cli --size: was size, is switch']],
  ['help', '"file"', '"disk"', ['cli --type: was "file" | "redis", is "disk" | "redis"']],
  ['help', 'show', 'list', ['cli show: is gone']],
  ['help', '[name]', '<name>', ['cli show (0): is now required']],
  ['help', '"redis")', '"redis", "s3")\n  --new <size>  more', []],
  ['help', 'shows it', 'shows it\n  grow <name>  grows it', []],
  ['metrics', /a_total/g, 'c_total', ['metric a_total: is gone']],
  ['metrics', 'counter', 'gauge', ['metric a_total: was counter, is gauge']],
  ['metrics', 'command=', 'kind=', ['metric b command: is gone']],
  ['metrics', '"full"', '"no_room"', ['metric a_total reason: was "full", is "no_room"']],
  ['metrics', '# TYPE b', 'a_total{reason="new",more="1"} 1\n# TYPE c gauge\n# TYPE b', []],
  ['routes', 'put', 'post', ['route PUT /a: is gone']],
  ['routes', 'integer', 'boolean', ['route PUT /a ?n: was integer, is boolean']],
  ['routes', '"size"', '"bytes"', ['route PUT /a body size: is gone']],
  ['routes', ',{"type":"string"}', '', ['route PUT /a body size: was number | string, is number']],
  ['routes', '"properties"', '"required":["size"],"properties"', ['route PUT /a body size: is now required']],
  ['routes', '"size"', '"more":{"type":"string"},"size"', []],
  ['answer', 'size', 'bytes', ['answer list [] size: is gone']],
  ['answer', '1', '"1"', ['answer list [] size: was number, is string']],
  ['answer', '1', '2,"more":null', []],
  ['config', 'age', 'seconds', ['config age: is gone']],
  ['config', '60', '60000', ['config age: was 60, is 60000']],
  ['config', '60', '60,"more":1', []],
])('%s with %s changed to %j gives %j', async (kind, from, to, expected) => {
  const [text, read] = KINDS[kind];
  expect(text.replace(from, to)).not.toBe(text);
  expect(await broken(read, text, text.replace(from, to))).toEqual(expected);
});
