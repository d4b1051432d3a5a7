import { readFileSync } from 'node:fs';
import { afterAll, expect, it } from '@jest/globals';
import { ConfigFolder } from './testing/config-folder.js';

const folder = new ConfigFolder();
folder.write('example.mjs', readFileSync('examples/driver-plugin.mjs'));
afterAll(() => folder.remove());

const spoilt = (members) => `import example from './example.mjs'; export default { ...example, ${members} };`;

it.each([
  ['syntax', 'export default {', /Unexpected end/],
  ['throws', 'throw new Error("no luck\\nat all")', /no luck$/],
  ['named', 'export const driver = {}', /no default export/],
  ['number', 'export default 5', /driver/i],
  ['partial', spoilt('free: undefined'), /lacks these functions: free/],
  ['taken', spoilt('type: "zsmalloc"'), /already a driver called "zsmalloc"/],
  ['forgetful', spoilt('write() {}'), /./],
  ['rubbish', spoilt('malloc: () => undefined'), /malloc/],
])('refuses the plugin %s.mjs', async (name, source, cause) => {
  folder.write(`${name}.mjs`, source);
  const lines = await folder.mistakes(`plugins: [./${name}.mjs]\npool: { driver: example }`);
  expect(lines).toEqual([expect.stringContaining(`c.yaml:1:11: plugins[0] (./${name}.mjs) cannot be used: `)]);
  expect(lines[0]).toMatch(cause);
});

it('names each plugin that is not there', async () => {
  expect(await folder.mistakes('plugins: [./none.mjs, ./example.mjs, no-such-zswapd-driver]')).toEqual([
    expect.stringMatching(/plugins\[0\] .*there is no file none.mjs$/),
    expect.stringMatching(/plugins\[2\] .*no-such-zswapd-driver/),
  ]);
});
