import { X509Certificate } from 'node:crypto';
import { once } from 'node:events';
import { createServer, IncomingMessage, ServerResponse, type Server, type ServerOptions } from 'node:http';
import { createServer as createSecureServer, type Server as SecureServer } from 'node:https';
import type { Express } from 'express';
import type { NbdTls } from '#nbd';
import { listenOn, messageOf } from '#system';
import type { Config } from '../config/config.js';
import type { HttpTlsConfig } from '../config/schema.js';
import { readTls } from '../config/tls-files.js';
import type { Logger } from '../log/logger.js';
import { formatAddress, parseAddress, type Address } from '../values/addresses.js';
import { Turns } from './turns.js';

const SERVER_OPTIONS = {
  headersTimeout: 10_000,
  requestTimeout: 60_000,
  connectionsCheckingInterval: 2000,
  keepAliveTimeout: 65_000,
};
/** How long a shutdown waits for requests that are under way. */
const GRACE_MS = 3000;

/**
 * Express gives each request and response a prototype of its own, which defeats V8's inline caches all the way down to
 * the socket. Objects of these classes are born with the prototypes that it is going to set.
 */
function messageClassesFor(app: Express): ServerOptions {
  class Request extends IncomingMessage {}
  class Response<T extends IncomingMessage> extends ServerResponse<T> {}
  app.request = Object.setPrototypeOf(Request.prototype, app.request) as Express['request'];
  app.response = Object.setPrototypeOf(Response.prototype, app.response) as Express['response'];
  return { IncomingMessage: Request, ServerResponse: Response };
}

async function createTlsServer(files: HttpTlsConfig, options: ServerOptions): Promise<[Server, string]> {
  try {
    const { cert, key } = await readTls(files);
    // Node.js passes over an empty value, and would then fail every handshake.
    if (cert.length === 0 || key.length === 0) throw new Error('a file is empty');
    return [createSecureServer({ ...options, cert, key, handshakeTimeout: 10_000 }), String(cert)];
  } catch (cause) {
    throw new Error(`Cannot use http.tls: ${messageOf(cause)}`, { cause });
  }
}

/** The HTTP or HTTPS server in front of Nest. */
export class HttpListener {
  private constructor(
    private readonly server: Server,
    /** `http://HOST:PORT`, `https://HOST:PORT` or `unix:PATH`. */
    readonly url: string,
    private certFileText: string | undefined,
  ) {}

  /** The certificate that clients are shown, in PEM. Its file may hold a key too, which this leaves out. */
  get certificate(): string | undefined {
    return this.certFileText && new X509Certificate(this.certFileText).toString();
  }

  static async start(
    { listen, tls }: Config['http'],
    app: Express,
    maxConnections: number,
    logger: Logger,
  ): Promise<HttpListener> {
    const options = { ...SERVER_OPTIONS, ...messageClassesFor(app) };
    const [server, cert] = tls ? await createTlsServer(tls, options) : [createServer(options)];
    const turns = new Turns(app);
    server.on('request', (request, response) => turns.take(request, response));
    server.maxConnections = maxConnections;
    try {
      const bound = await listenOn(server, parseAddress(listen) as Address, 0o600);
      server.on('error', (error) => logger.error(error.message));
      return new HttpListener(
        server,
        `${'path' in bound ? '' : tls ? 'https://' : 'http://'}${formatAddress(bound)}`,
        cert,
      );
    } catch (cause) {
      throw new Error(`Cannot serve HTTP (http.listen, or --http): ${messageOf(cause)}`, { cause });
    }
  }

  /** Only for a listener that has TLS. */
  renewTls({ cert, key }: NbdTls): void {
    (this.server as SecureServer).setSecureContext({ cert, key });
    this.certFileText = String(cert);
  }

  async close(): Promise<void> {
    const sweep = setInterval(() => this.server.closeIdleConnections(), 20);
    await once(this.server.close(), 'close', { signal: AbortSignal.timeout(GRACE_MS) }).catch(() => undefined);
    clearInterval(sweep);
    this.server.closeAllConnections();
  }
}
