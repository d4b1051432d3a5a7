import { once } from 'node:events';
import { readFile } from 'node:fs/promises';
import { createServer, type RequestListener, type Server } from 'node:http';
import { createServer as createSecureServer } from 'node:https';
import { listenOn } from '#system';
import { messageOf } from '#zswap/internal';
import { formatAddress, parseAddress, type Address } from '../config/addresses.js';
import type { Config } from '../config/config.js';
import type { HttpTlsConfig } from '../config/schema.js';
import { Turns } from './turns.js';

const MAX_CONNECTIONS = 1024;
const SERVER_OPTIONS = {
  headersTimeout: 10_000,
  requestTimeout: 60_000,
  connectionsCheckingInterval: 2000,
  keepAliveTimeout: 65_000,
};
/** How long a shutdown waits for requests that are under way. */
const GRACE_MS = 3000;

async function createTlsServer({ certFile, keyFile }: HttpTlsConfig): Promise<Server> {
  try {
    const [cert, key] = await Promise.all([readFile(certFile), readFile(keyFile)]);
    // Node.js passes over an empty value, and would then fail every handshake.
    if (cert.length === 0 || key.length === 0) throw new Error('a file is empty');
    return createSecureServer({ ...SERVER_OPTIONS, cert, key, handshakeTimeout: 10_000 });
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
  ) {}

  static async start(
    { listen, tls }: Config['http'],
    handler: RequestListener,
    onError: (error: Error) => void,
  ): Promise<HttpListener> {
    const server = tls ? await createTlsServer(tls) : createServer(SERVER_OPTIONS);
    const turns = new Turns(handler);
    server.on('request', (request, response) => turns.take(request, response));
    server.maxConnections = MAX_CONNECTIONS;
    try {
      const bound = await listenOn(server, parseAddress(listen) as Address, 0o600);
      server.on('error', onError);
      return new HttpListener(server, `${'path' in bound ? '' : tls ? 'https://' : 'http://'}${formatAddress(bound)}`);
    } catch (cause) {
      throw new Error(`Cannot serve HTTP (http.listen, or --http): ${messageOf(cause)}`, { cause });
    }
  }

  async close(): Promise<void> {
    const sweep = setInterval(() => this.server.closeIdleConnections(), 20);
    await once(this.server.close(), 'close', { signal: AbortSignal.timeout(GRACE_MS) }).catch(() => undefined);
    clearInterval(sweep);
    this.server.closeAllConnections();
  }
}
