// Bodies are read here, after the guard has seen a token, so that a stranger cannot make the daemon buffer anything.
import { createParamDecorator, type ExecutionContext } from '@nestjs/common';
import { ApiBody, ApiQuery } from '@nestjs/swagger';
import type { Request } from 'express';
import getRawBody from 'raw-body';
import { messageOf } from '#system';
import { check } from '../values/check.js';
import { schemaOf, type Shape } from '../values/fields.js';
import type { JsonSchema } from '../values/value-types.js';
import { HttpProblem } from './problem.js';

const MAX_JSON_BYTES = 64 * 1024;

function requestOf(context: ExecutionContext): Request {
  return context.switchToHttp().getRequest<Request>();
}

export async function readBody(request: Request, maxBytes: number, rule: string): Promise<Buffer> {
  if ((request.headers['content-encoding'] ?? 'identity') !== 'identity') {
    throw new HttpProblem(415, 'unsupported_encoding', 'Send the body without a Content-Encoding');
  }
  try {
    return await getRawBody(request, { limit: maxBytes, length: request.headers['content-length'] });
  } catch (error) {
    // The rest is read and dropped, or a client that is still sending would never see the answer.
    request.resume();
    if ((error as { status?: number }).status === 413)
      throw new HttpProblem(413, 'too_large', `The body is too large: ${rule}`);
    throw new HttpProblem(400, 'invalid_argument', `The body did not arrive whole: ${messageOf(error)}`);
  }
}

function checked<T extends object>(shape: Shape<T>, data: unknown): T {
  const { value, mistakes } = check(shape, data);
  if (mistakes.length > 0) throw HttpProblem.mistaken(mistakes);
  return value;
}

function parseJson(text: string): unknown {
  try {
    return text.trim() === '' ? {} : JSON.parse(text.trim());
  } catch (error) {
    throw new HttpProblem(400, 'invalid_argument', `The body is not JSON: ${messageOf(error)}`);
  }
}

/** A parameter decorator that also applies OpenAPI's decorators, which belong on the method. */
function documented(parameter: ParameterDecorator, ...descriptions: MethodDecorator[]): ParameterDecorator {
  return (target, key, index) => {
    parameter(target, key, index);
    const descriptor = Object.getOwnPropertyDescriptor(target, key as string) as PropertyDescriptor;
    for (const describe of descriptions) describe(target, key as string, descriptor);
  };
}

/** The JSON body, checked against `shape`. An empty one counts as `{}`, and the content type does not matter. */
export function JsonBody(shape: Shape): ParameterDecorator {
  const read = createParamDecorator(async (_, context) => {
    const body = await readBody(requestOf(context), MAX_JSON_BYTES, 'JSON may have 64 KiB');
    return checked(shape, parseJson(body.toString()));
  });
  return documented(read(), ApiBody({ schema: schemaOf(shape), required: 'required' in schemaOf(shape) }));
}

/** The query, checked against `shape`. */
export function CheckedQuery(shape: Shape): ParameterDecorator {
  const read = createParamDecorator((_, context) => {
    const request = requestOf(context);
    return request.url.includes('?') ? checked(shape, { ...request.query }) : {};
  });
  const fields = Object.entries(schemaOf(shape).properties as Record<string, JsonSchema>);
  return documented(read(), ...fields.map(([name, schema]) => ApiQuery({ name, schema, required: false })));
}
