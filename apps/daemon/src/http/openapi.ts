import { applyDecorators, HttpCode, type INestApplication } from '@nestjs/common';
import {
  ApiBearerAuth,
  ApiDefaultResponse,
  ApiOperation,
  ApiResponse,
  ApiTags,
  DocumentBuilder,
  SwaggerModule,
} from '@nestjs/swagger';
import { VERSION } from '../text/version.js';

const PROBLEM = {
  type: 'object',
  required: ['type', 'title', 'status', 'detail', 'reason'],
  properties: {
    type: { type: 'string' },
    title: { type: 'string' },
    status: { type: 'integer' },
    detail: { type: 'string' },
    reason: { type: 'string', description: 'Stable, for programs' },
  },
};

/** For a controller under `/v1`. */
export function AdminApi(tag: string): ClassDecorator {
  const content = { 'application/problem+json': { schema: PROBLEM } };
  return applyDecorators(
    ApiTags(tag),
    ApiBearerAuth(),
    ApiDefaultResponse({ description: 'An RFC 9457 problem', content }),
  );
}

/** Says what a route does, and sets the status of its success. */
export function Does(summary: string, status = 200): MethodDecorator {
  return applyDecorators(ApiOperation({ summary }), HttpCode(status), ApiResponse({ status, description: 'Done' }));
}

/** Serves the description at `/openapi.json`. It is made when it is first asked for. */
export function serveOpenApi(app: INestApplication): void {
  const outline = new DocumentBuilder()
    .setTitle('zswapd')
    .setVersion(VERSION)
    .addBearerAuth({ type: 'http', bearerFormat: 'opaque' })
    .build();
  const describe = (): ReturnType<typeof SwaggerModule.createDocument> => SwaggerModule.createDocument(app, outline);
  SwaggerModule.setup('openapi', app, describe, { ui: false, raw: ['json'], jsonDocumentUrl: 'openapi.json' });
}
