import { createHash, timingSafeEqual } from 'node:crypto';
import { Injectable, SetMetadata, type CanActivate, type CustomDecorator, type ExecutionContext } from '@nestjs/common';
import { Reflector } from '@nestjs/core';
import type { Request } from 'express';
import type { StateFolder } from '../state/state-folder.js';
import { SHORT_COMMAND } from '../text/command.js';
import { HttpProblem } from './problem.js';

const ACCESS = Symbol('access');

/** Needs no token. */
export const Open = (): CustomDecorator<symbol> => SetMetadata(ACCESS, 'open');
/** Needs the admin token even to read. */
export const AdminOnly = (): CustomDecorator<symbol> => SetMetadata(ACCESS, 'admin');

function digestOf(token: string): Buffer {
  return createHash('sha256').update(token).digest();
}

/** Keeps digests alone, so that no token can stray into a log. */
export class Tokens {
  constructor(
    private readonly admin: Buffer,
    private readonly reader: Buffer,
  ) {}

  static async read(folder: StateFolder): Promise<Tokens> {
    return new Tokens(
      digestOf(process.env.ZSWAPD_TOKEN?.trim() || (await folder.token('token'))),
      digestOf(process.env.ZSWAPD_READ_TOKEN?.trim() || (await folder.token('readToken'))),
    );
  }

  roleOf(token: string): 'admin' | 'reader' | undefined {
    const digest = digestOf(token);
    if (timingSafeEqual(digest, this.admin)) return 'admin';
    return timingSafeEqual(digest, this.reader) ? 'reader' : undefined;
  }
}

/** Guards every route that is not marked open. The read-only token may GET figures, and never pages. */
@Injectable()
export class TokenGuard implements CanActivate {
  constructor(
    private readonly tokens: Tokens,
    private readonly reflector: Reflector,
  ) {}

  canActivate(context: ExecutionContext): true {
    const access = this.reflector.get<string | undefined>(ACCESS, context.getClass());
    if (access === 'open') return true;
    const { method, headers } = context.switchToHttp().getRequest<Request>();
    const token = /^Bearer +(.+)$/i.exec(headers.authorization ?? '')?.[1];
    const role = token === undefined ? undefined : this.tokens.roleOf(token);
    if (!role) {
      const cause = token === undefined ? 'This route needs "Authorization: Bearer TOKEN"' : 'The token is wrong';
      throw new HttpProblem(401, 'unauthorized', `${cause}; "${SHORT_COMMAND} token" prints the right one`);
    }
    if (role === 'admin' || (access !== 'admin' && (method === 'GET' || method === 'HEAD'))) return true;
    throw new HttpProblem(403, 'forbidden', 'The read-only token can neither change anything nor read pages');
  }
}
