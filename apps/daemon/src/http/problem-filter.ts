import { STATUS_CODES } from 'node:http';
import { Catch, HttpException, Inject, type ArgumentsHost, type ExceptionFilter } from '@nestjs/common';
import type { Response } from 'express';
import type { Problem } from '#client/api';
import { messageOf, throttled } from '#system';
import { ZswapError, type ErrorReason } from '#zswap';
import type { Log } from '#zswap/internal';
import { LOGGER, type Logger } from '../log/logger.js';
import { HttpProblem } from './problem.js';

const STATUS_OF: Record<ErrorReason, number> = {
  invalid_argument: 400,
  out_of_range: 400,
  limit_exceeded: 400,
  not_found: 404,
  already_exists: 409,
  in_use: 409,
  no_backing_store: 409,
  pages_lost: 409,
  corrupt_page: 500,
  driver_failed: 500,
  bad_state_file: 500,
  save_failed: 500,
  backing_failed: 502,
  backlog: 503,
  closed: 503,
  unavailable: 503,
  left_in_memory: 500,
  backing_full: 507,
};

function asProblem(error: unknown): HttpProblem {
  if (error instanceof HttpProblem) return error;
  if (error instanceof ZswapError) return new HttpProblem(STATUS_OF[error.reason], error.reason, error.message);
  const status =
    error instanceof HttpException ? error.getStatus() : (error as { status?: unknown } | undefined)?.status;
  if (status === 404) {
    const advice = "/openapi.json lists the routes, and a cgroup's path is percent-encoded";
    return new HttpProblem(404, 'not_found', `${messageOf(error)}: there is no such route; ${advice}`);
  }
  if (typeof status === 'number' && status >= 400 && status < 500) {
    return new HttpProblem(status, 'invalid_argument', messageOf(error));
  }
  return new HttpProblem(500, 'internal', `The request failed: ${messageOf(error)}`);
}

/** The one place where failures become HTTP. */
@Catch()
export class ProblemFilter implements ExceptionFilter {
  private readonly log: Log;

  constructor(@Inject(LOGGER) logger: Logger) {
    this.log = throttled((level, message) => logger[level](message), { windowMs: 1000 });
  }

  catch(error: unknown, host: ArgumentsHost): void {
    const response = host.switchToHttp().getResponse<Response>();
    const { status, reason, message: detail, errors } = asProblem(error);
    if (reason === 'internal') this.log('error', String((error as Error | undefined)?.stack ?? error));
    else if (reason === 'save_failed') this.log('error', detail);
    if (response.headersSent) return void response.destroy();
    if (status === 401) response.setHeader('WWW-Authenticate', 'Bearer');
    const problem: Problem = {
      type: 'about:blank',
      title: STATUS_CODES[status] ?? 'Error',
      status,
      detail,
      reason,
      errors,
    };
    response.status(status).type('application/problem+json').send(JSON.stringify(problem));
  }
}
