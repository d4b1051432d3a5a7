import { once } from 'node:events';
import { chmodSync } from 'node:fs';
import { lstat, rm } from 'node:fs/promises';
import { type AddressInfo, connect, type Server } from 'node:net';
import { resolve } from 'node:path';

export type SocketAddress = { readonly path: string } | { readonly host: string; readonly port: number };

/** What fits in `sockaddr_un` with a final NUL. Node.js would cut a longer path short without a word. */
export const MAX_SOCKET_PATH_BYTES = process.platform === 'linux' ? 107 : 103;

/** Makes `server` listen, and returns the address that it got. */
export async function listenOn(server: Server, address: SocketAddress, socketMode: number): Promise<SocketAddress> {
  if ('path' in address) {
    await bindUnix(server, address.path, socketMode);
    return { path: address.path };
  }
  await once(server.listen({ host: address.host, port: address.port }), 'listening');
  const bound = server.address() as AddressInfo;
  return { host: bound.address, port: bound.port };
}

async function bindUnix(server: Server, path: string, socketMode: number): Promise<void> {
  const pathBytes = Buffer.byteLength(path);
  if (pathBytes > MAX_SOCKET_PATH_BYTES) {
    throw new Error(
      `The socket path ${path} is too long: ${pathBytes} bytes, where at most ${MAX_SOCKET_PATH_BYTES} fit`,
    );
  }
  await removeStaleSocket(path);
  // The socket is made within `listen`, so the mask keeps it private until it has its mode.
  const mask = process.umask(0o077);
  try {
    server.listen({ path, exclusive: true });
  } finally {
    process.umask(mask);
  }
  if (server.listening) chmodSync(path, socketMode);
  await once(server, 'listening');
}

/** Clears the way for a socket at `path`, or throws why none can be made there. */
export async function removeStaleSocket(path: string): Promise<void> {
  const file = await lstat(path).catch(async (error: NodeJS.ErrnoException) => {
    if (error.code !== 'ENOENT') throw error;
    // Binding would report a missing folder as EACCES.
    await lstat(resolve(path, '..')).catch(() => {
      throw new Error(`Cannot listen on ${path}: its folder does not exist`);
    });
  });
  if (!file) return;
  if (!file.isSocket()) throw new Error(`Cannot listen on ${path}: it exists and is not a socket`);
  if (await isLive(path)) throw new Error(`Cannot listen on ${path}: another server is listening there`);
  await rm(path, { force: true });
}

async function isLive(path: string): Promise<boolean> {
  const probe = connect({ path });
  try {
    await once(probe, 'connect');
    return true;
  } catch (error) {
    const { code } = error as NodeJS.ErrnoException;
    if (code === 'ECONNREFUSED' || code === 'ENOENT') return false;
    // The server's queue of new connections is full.
    if (code === 'EAGAIN') return true;
    throw error;
  } finally {
    probe.destroy();
  }
}
