// Keeps pages in a running daemon. Usage: node client.mjs [STATE_FOLDER]
import { ZswapClient, ZswapClientError } from 'zswapd/client';

const client = await ZswapClient.local(process.argv[2]);
await client.createDevice({ name: 'example', size: '64M' });
try {
  const pages = Buffer.alloc(16 * 4096, 'Cold data takes less room here. ');
  const { index, count } = await client.storeAnywhere('example', pages);
  const { compressedBytes } = await client.device('example');
  console.log(`Stored ${count} pages in ${compressedBytes} bytes`);

  const loaded = await client.load('example', index, count, { exclusive: true });
  console.log(`Loaded the same bytes: ${loaded.equals(pages)}`);

  await client.store('example', 1_000_000, pages).catch((error) => {
    if (!(error instanceof ZswapClientError)) throw error;
    console.log(`Past the end: ${error.status} ${error.reason}`);
  });
} finally {
  await client.removeDevice('example');
}
