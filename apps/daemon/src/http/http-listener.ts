import { once } from 'node:events';
import { readFile } from 'node:fs/promises';
import { createServer, type RequestListener, type Server } from 'node:http';
import { createServer as createSecureServer } from 'node:https';
import { listenOn } from '#system';
import { messageOf } from '#zswap/internal';
import { formatAddress, parseAddress, type Address } from '../config/addresses.js';
import type { Config } from '../config/config.js';

const MAX_CONNECTIONS = 1024;
const SERVER_OPTIONS = {
  headersTimeout: 10_000,
  requestTimeout: 60_000,
  connectionsCheckingInterval: 2000,
  keepAliveTimeout: 65_000,
};
/** How long a shutdown waits for requests that are under way. */
const GRACE_MS = 3000;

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
    try {
      const [cert, key] = tls ? await Promise.all([readFile(tls.certFile), readFile(tls.keyFile)]) : [];
      const server = tls
        ? createSecureServer({ ...SERVER_OPTIONS, cert, key, handshakeTimeout: 10_000 }, handler)
        : createServer(SERVER_OPTIONS, handler);
      server.maxConnections = MAX_CONNECTIONS;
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
