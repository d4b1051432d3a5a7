import { once } from 'node:events';
import { createServer } from 'node:http';
import { connect } from 'node:net';
import { expect, it } from '@jest/globals';
import { Turns } from './turns.js';

it('closes the oldest connections whose answers pile up unread, but none that has pages', async () => {
  const answer = Buffer.alloc(30 * 2 ** 20);
  const responses = [];
  const turns = new Turns((request, response) => {
    responses.push(response.setHeader('Content-Type', request.url.slice(1)).end(answer));
  });
  const server = createServer((request, response) => turns.take(request, response)).listen(0, '127.0.0.1');
  await once(server, 'listening');
  const clients = [];
  for (const type of ['application/octet-stream', ...Array(5).fill('application/json')]) {
    clients.push(connect(server.address().port, '127.0.0.1').on('error', () => undefined));
    clients.at(-1).write(`GET /${type} HTTP/1.1\r\nHost: x\r\n\r\n`);
    await once(server, 'request');
  }
  const closed = responses.map(({ req }) => req.socket.destroyed);
  for (const client of clients) client.destroy();
  await once(server.close(), 'close');
  expect(closed).toEqual([false, true, true, false, false, false]);
});
