import { BlockList, isIP } from 'node:net';
import type { SocketAddress as Address } from '#system';

export type { Address };

const loopback = new BlockList();
loopback.addSubnet('127.0.0.0', 8);
loopback.addAddress('::1', 'ipv6');

/** From `unix:PATH`, `HOST:PORT`, `[IPv6]:PORT`, or a port alone, which is on loopback. */
export function parseAddress(text: string): Address | undefined {
  if (/^unix:./.test(text)) return { path: text.slice('unix:'.length) };
  const [, name, ipv6, digits] = /^(?:(?:([\w.-]+)|\[([\w:.%]+)\]):)?(\d{1,5})$/.exec(text) ?? [];
  if (digits === undefined || Number(digits) > 65_535 || name === 'unix') return undefined;
  return { host: name ?? ipv6 ?? '127.0.0.1', port: Number(digits) };
}

export function formatAddress(address: Address): string {
  if ('path' in address) return `unix:${address.path}`;
  return `${isIP(address.host) === 6 ? `[${address.host}]` : address.host}:${address.port}`;
}

/** Whether only this machine can connect. */
export function isLocal(address: Address): boolean {
  if ('path' in address || address.host === 'localhost') return true;
  const family = isIP(address.host);
  return family !== 0 && loopback.check(address.host, family === 6 ? 'ipv6' : 'ipv4');
}
