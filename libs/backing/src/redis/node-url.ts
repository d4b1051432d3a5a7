// The ways to name a Redis server. No message quotes the text, since it may hold a password.
const DEFAULT_PORT = 6379;
const FORMS = 'HOST:PORT, unix:PATH or redis://USER:PASSWORD@HOST:PORT/DATABASE';

export type NodeAddress = { readonly host: string; readonly port: number } | { readonly path: string };

/** A server, and what else its URL says. */
export interface NodeUrl {
  readonly address: NodeAddress;
  readonly username?: string;
  readonly password?: string;
  /** What stands before the @ if that has no colon. redis-cli takes it for a password, and other clients for a user. */
  readonly loneCredential?: string;
  readonly database?: number;
  readonly hasTls?: boolean;
}

export function nameOf(node: NodeAddress): string {
  if ('path' in node) return `unix:${node.path}`;
  return node.host.includes(':') ? `[${node.host}]:${node.port}` : `${node.host}:${node.port}`;
}

/** Throws a `RangeError` whose message follows the node's name. */
export function parseNodeUrl(text: string): NodeUrl {
  const [, scheme, rest] = /^([a-z+-]+):\/\/(.*)$/i.exec(text) ?? [];
  if (!scheme) return { address: plainAddress(text) };
  const [, secure, socket] = /^(?:(?:redis|valkey)(s)?|((?:redis\+|valkey\+)?unix|redis[+-]socket))$/i.exec(scheme) ?? [
    refuse(`is not written ${FORMS}; with TLS, the URL starts with rediss://`),
  ];
  const [, credentials = '', place, query = ''] = /^(?:([^/?#]*)@)?([^?#]*)(?:\?([^#]*))?$/.exec(rest) ?? [];
  if (place === undefined || (!socket && /@/.test(place + query.replace(/(?:^|&)(?:password|username)=[^&]*/g, ''))))
    refuse('has a / ? or # in its user or password; write them as %2F, %3F and %23');
  return {
    ...(socket ? socketIn(place) : serverIn(place)),
    ...credentialsIn(credentials),
    ...optionsIn(query),
    ...(secure && { hasTls: true }),
  };
}

function plainAddress(text: string): NodeAddress {
  // A host may be called "unix", and have a port.
  const [, marked, bare] = /^(?:unix:(?!\d+$)(.+)|((?:~|\.{0,2})\/.*))$/.exec(text) ?? [];
  const path = marked ?? bare;
  if (path !== undefined) return { path };
  if (/^-|\s-[a-z]/.test(text)) refuse(`has the flags of redis-cli; write ${FORMS}`);
  return hostAndPort(text);
}

function hostAndPort(text: string): NodeAddress {
  const [, name, ipv6, digits] = /^(?:([\w.-]+)|\[([\w:.%]+)\])(?::(\d+))?$/.exec(text) ?? [];
  const host = name ?? ipv6;
  const port = Number(digits ?? DEFAULT_PORT);
  if (!host && /^[\da-f]*:[\da-f]*:[\da-f:.]*$/i.test(text)) refuse('needs brackets around its IPv6 address');
  if (!host && /^[\w.:[\]-]+(?:,\s*[\w.:[\]-]+)+$/.test(text)) refuse('names several servers; write them as a list');
  if (!host || port < 1 || port > 65535) refuse(`is not written ${FORMS}`);
  return { host, port };
}

function serverIn(place: string): Pick<NodeUrl, 'address' | 'database'> {
  const [server, ...path] = place.split('/');
  // In a URL, the % before the zone of an IPv6 address is itself encoded.
  const address = hostAndPort(server.replace('%25', '%').replace(/^(?=:\d+$|$)/, '127.0.0.1'));
  const database = path.join('/').replace(/\/$/, '');
  return { address, ...(database !== '' && { database: databaseIn(database) }) };
}

function socketIn(place: string): Pick<NodeUrl, 'address'> {
  if (!/^\/./.test(place)) refuse('needs the whole path of its socket, as in unix:///run/redis.sock');
  return { address: { path: decoded(place).replace(/^\/+/, '/') } };
}

function credentialsIn(text: string): Pick<NodeUrl, 'username' | 'password' | 'loneCredential'> {
  const colon = text.indexOf(':');
  if (colon < 0) return { loneCredential: decoded(text) || undefined };
  return {
    username: decoded(text.slice(0, colon)) || undefined,
    password: decoded(text.slice(colon + 1)) || undefined,
  };
}

function optionsIn(query: string): Pick<NodeUrl, 'username' | 'password' | 'database'> {
  const entries = (query.match(/[^&]+/g) ?? []).map((pair) => {
    const [, key, value] = /^(db|database|username|password)=(.+)$/.exec(pair) ?? [];
    if (!key) refuse('has something other than db, username and password after its ?');
    return key.startsWith('d') ? ['database', databaseIn(value)] : [key, decoded(value)];
  });
  return Object.fromEntries(entries) as Pick<NodeUrl, 'username' | 'password' | 'database'>;
}

function databaseIn(text: string): number {
  return /^\d{1,9}$/.test(text) ? Number(text) : refuse('has a database that is not a number');
}

function decoded(text: string): string {
  try {
    return decodeURIComponent(text);
  } catch {
    return refuse('has a % that starts no UTF-8 escape; write a plain one as %25');
  }
}

function refuse(why: string): never {
  throw new RangeError(why);
}
