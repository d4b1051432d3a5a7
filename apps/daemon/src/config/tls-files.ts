import { readFile } from 'node:fs/promises';
import type { NbdTls } from '#nbd';
import type { NbdTlsConfig } from './schema.js';

export async function readTls({ certFile, keyFile, caFile }: NbdTlsConfig): Promise<NbdTls> {
  return { cert: await readFile(certFile), key: await readFile(keyFile), ca: caFile && (await readFile(caFile)) };
}
