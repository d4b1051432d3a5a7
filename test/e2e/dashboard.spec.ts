import { afterAll, beforeAll, describe, expect, it } from '@jest/globals';
import { cleanUp, startDaemon } from '../support/daemon.js';

const MEDIA_TYPES = { css: 'text/css', js: 'text/javascript', svg: 'image/svg+xml' };

describe("the dashboard's files", () => {
  let daemon;
  const get = (path) => fetch(daemon.url + path);

  beforeAll(async () => (daemon = await startDaemon()), 120_000);
  afterAll(cleanUp);

  it('serves the page without a token, under a policy that allows nothing inline or foreign', async () => {
    const { status, headers } = await get('/');
    expect([status, headers.get('content-type')]).toEqual([200, 'text/html; charset=utf-8']);
    const policy = headers.get('content-security-policy');
    const directives = policy.split('; ').map((directive) => directive.split(' '));
    expect(directives).toContainEqual(['default-src', "'none'"]);
    expect(directives).toContainEqual(['frame-ancestors', "'none'"]);
    expect(new Set(directives.flatMap(([, ...sources]) => sources))).toEqual(new Set(["'none'", "'self'", "'script'"]));
  });

  it('serves every file that the page names, and every module that those import', async () => {
    const page = await (await get('/')).text();
    const paths = new Set([...page.matchAll(/(?:src|href)="(.*?)"/g)].map(([, path]) => path));
    for (const path of paths) {
      const response = await get(`/${path}`);
      const mediaType = response.headers.get('content-type').split(';')[0];
      expect([path, response.status, mediaType]).toEqual([path, 200, MEDIA_TYPES[path.split('.').at(-1)]]);
      for (const [, module] of (await response.text()).matchAll(/^import .* from '(.*)'/gm)) {
        paths.add(module.replace(/^\.\//, 'dashboard/'));
      }
    }
    expect([...paths]).toEqual(expect.arrayContaining(['dashboard/theme.css', 'dashboard/page-map.js']));
  });

  it.each(['absent.js', '..%2Fdashboard.controller.js', '..%2F..%2Fmain.js', 'main.js%00.css', 'tsconfig.json'])(
    'has no file %s',
    async (name) => {
      const response = await get(`/dashboard/${name}`);
      expect([response.status, (await response.json()).reason]).toEqual([404, 'not_found']);
    },
  );

  it('stays out of the description of the API', async () => {
    const paths = Object.keys((await (await get('/openapi.json')).json()).paths);
    expect(paths).toContain('/v1/stats');
    expect(paths.filter((path) => path === '/' || path.startsWith('/dashboard'))).toEqual([]);
  });
});
