import { X509Certificate } from 'node:crypto';
import { Agent, request, type IncomingMessage, type RequestOptions } from 'node:http';
import { Agent as SecureAgent, type AgentOptions } from 'node:https';
import { checkServerIdentity } from 'node:tls';
import { urlToHttpOptions } from 'node:url';
import { codeOf, messageOf } from '#system/errors';
import type { Problem } from './api.js';
import { certificatesIn } from './certificates.js';
import { ZswapClientError } from './client-error.js';

/** Limits connecting, and closes an idle connection before the daemon would. It does not apply to a request. */
const IDLE_MS = 30_000;
/** Sixteen folios at once stay well within the room that the daemon has for pages on their way. */
const MAX_CONNECTIONS = 16;

export interface ClientOptions {
  /** `http://HOST:PORT`, `https://HOST:PORT` or `unix:PATH`. */
  readonly url: string;
  /** Only `health` and `metrics` work without one. */
  readonly token?: string;
  /** The authorities to trust, in PEM. Default: those of Node.js. */
  readonly ca?: string | Buffer;
  /** The daemon's own certificate in PEM, to be trusted whatever names it bears. There may be several. */
  readonly certificate?: string | Buffer;
}

export type Query = Readonly<Record<string, string | number | boolean | undefined>>;

/** Where requests go, with the part of the URL that comes before every route as `path`. */
export function targetOf(url: string): RequestOptions & { path: string } {
  if (/^unix:./.test(url)) return { socketPath: url.slice('unix:'.length), path: '' };
  if (!/^https?:\/\//i.test(url) || !URL.canParse(url)) {
    const forms = 'http://HOST:PORT, https://HOST:PORT or unix:PATH';
    throw new ZswapClientError('invalid_argument', `The daemon's URL must be ${forms}, not ${JSON.stringify(url)}`);
  }
  const parsed = new URL(url);
  const { protocol, hostname, port } = urlToHttpOptions(parsed);
  return { protocol, hostname, port, path: parsed.pathname.replace(/\/+$/, '') };
}

/** HTTP over connections that are kept alive, and that do not keep the process alive when they are idle. */
export class Transport {
  private readonly url: string;
  private readonly target: ReturnType<typeof targetOf>;
  // Private at run time too, so that logging a client does not print its token.
  readonly #headers: Record<string, string>;
  readonly #agent: Agent;

  constructor(options: ClientOptions) {
    const { url, token, ca, certificate } = options;
    if (token && /[^\x20-\x7e]/.test(token.trim())) {
      throw new ZswapClientError('invalid_argument', 'A token is one line of ASCII characters');
    }
    const target = targetOf(url);
    const isTls = target.socketPath ? (ca ?? certificate) !== undefined : target.protocol === 'https:';
    const pooling = { keepAlive: true, timeout: IDLE_MS, maxSockets: MAX_CONNECTIONS };
    this.url = url;
    this.target = { ...target, protocol: isTls ? 'https:' : 'http:' };
    this.#headers = token ? { authorization: `Bearer ${token.trim()}` } : {};
    this.#agent = isTls ? new SecureAgent({ ...pooling, ...trustOf(options) }) : new Agent(pooling);
  }

  /** Resolves to the body of a success. Bytes are sent as they are, and any other body as JSON. */
  async bytes(method: string, route: string, query: Query = {}, body?: object): Promise<Buffer> {
    const pairs = Object.entries(query).filter(([, value]) => value !== undefined);
    const search = pairs.map(([key, value]) => `${key}=${encodeURIComponent(String(value))}`).join('&');
    const path = `${this.target.path}${route}${search && '?'}${search}`;
    const { status, content } = await this.exchange(method, path, body).catch((cause: unknown) => {
      const message = `No answer from ${this.url}: ${messageOf(cause).trim().split('\n')[0] || codeOf(cause)}`;
      throw new ZswapClientError('unreachable', message, { cause });
    });
    if (status >= 200 && status < 300) return content;
    const { reason, detail, errors } = (parseObject(content) ?? {}) as Partial<Problem>;
    throw reason && detail ? new ZswapClientError(reason, detail, { status, errors }) : this.badResponse(status);
  }

  async json<T>(method: string, route: string, query?: Query, body?: object): Promise<T> {
    const answer = parseObject(await this.bytes(method, route, query, body));
    if (!answer) throw this.badResponse(200);
    return answer as T;
  }

  badResponse(status: number): ZswapClientError {
    const message = `${this.url} does not answer as zswapd does (HTTP ${status})`;
    return new ZswapClientError('bad_response', message, { status });
  }

  close(): void {
    this.#agent.destroy();
  }

  private async exchange(method: string, path: string, body?: object): Promise<{ status: number; content: Buffer }> {
    const isBytes = ArrayBuffer.isView(body);
    const type = isBytes ? 'application/octet-stream' : 'application/json';
    const headers = { ...this.#headers, ...(body && { 'content-type': type }) };
    const response = await new Promise<IncomingMessage>((resolve, reject) => {
      const outgoing = request({ ...this.target, method, path, headers, agent: this.#agent }, resolve);
      outgoing.on('error', reject).on('timeout', () => {
        if (outgoing.socket?.connecting) outgoing.destroy(new Error('connecting timed out'));
      });
      outgoing.end(isBytes ? body : body && JSON.stringify(body));
    });
    const chunks: Buffer[] = [];
    for await (const chunk of response) chunks.push(chunk as Buffer);
    return { status: response.statusCode ?? 0, content: Buffer.concat(chunks) };
  }
}

function trustOf({ ca, certificate }: ClientOptions): AgentOptions {
  if (certificate === undefined) return { ca };
  try {
    const pinned = [new X509Certificate(certificate), ...certificatesIn(String(certificate))];
    return {
      ca: ca === undefined ? certificate : [ca, certificate],
      allowPartialTrustChain: true,
      checkServerIdentity: (host, peer) =>
        pinned.some(({ raw }) => raw.equals(peer.raw)) ? undefined : checkServerIdentity(host, peer),
    };
  } catch (cause) {
    throw new ZswapClientError('invalid_argument', `The daemon's certificate is not PEM: ${messageOf(cause)}`, {
      cause,
    });
  }
}

function parseObject(content: Buffer): object | undefined {
  try {
    const value: unknown = JSON.parse(content.toString());
    return typeof value === 'object' && value !== null ? value : undefined;
  } catch {
    return undefined;
  }
}
