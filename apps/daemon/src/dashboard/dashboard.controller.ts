import { readFile } from 'node:fs/promises';
import { extname } from 'node:path';
import { Controller, Get, Param, Res } from '@nestjs/common';
import { ApiExcludeController } from '@nestjs/swagger';
import type { Response } from 'express';
import { codeOf } from '#system';
import { Open } from '../http/access.js';
import { HttpProblem } from '../http/problem.js';
import { SHORT_COMMAND } from '../text/command.js';

/** The built files of apps/dashboard. */
const FOLDER = new URL('../../../dashboard/src/', import.meta.url);
const ASSET_NAME = /^[a-z-]{1,40}\.(css|js|svg)$/;

const POLICY = [
  "default-src 'none'",
  "script-src 'self'",
  "style-src 'self'",
  "img-src 'self'",
  "connect-src 'self'",
  "base-uri 'none'",
  "form-action 'none'",
  "frame-ancestors 'none'",
  // With no policy to make trusted markup, the browser refuses to parse any string as HTML.
  "require-trusted-types-for 'script'",
  "trusted-types 'none'",
].join('; ');

/** Serves the page's files, which hold no figures. They are read when asked for, so they cost no idle memory. */
@Controller()
@Open()
@ApiExcludeController()
export class DashboardController {
  @Get()
  page(@Res() response: Response): Promise<void> {
    return send(response, 'index.html');
  }

  @Get('dashboard/:name')
  asset(@Param('name') name: string, @Res() response: Response): Promise<void> {
    if (!ASSET_NAME.test(name)) throw missing(name);
    return send(response, name);
  }
}

function missing(name: string): HttpProblem {
  return new HttpProblem(404, 'not_found', `The dashboard has no file ${name}`);
}

async function send(response: Response, name: string): Promise<void> {
  const content = await readFile(new URL(name, FOLDER), 'utf8').catch((error: unknown) => {
    throw codeOf(error) === 'ENOENT' ? missing(name) : error;
  });
  response.set({ 'Content-Security-Policy': POLICY, 'Referrer-Policy': 'no-referrer' });
  response.type(extname(name)).send(content.replaceAll('<code>zswapd ', `<code>${SHORT_COMMAND} `));
}
