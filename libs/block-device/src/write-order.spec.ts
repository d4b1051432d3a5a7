import { setImmediate as nextTurn } from 'node:timers/promises';
import { expect, it } from '@jest/globals';
import { nextTicket, Session, WriteOrder } from './index.js';

function scene() {
  const [order, ticket, zeroed] = [new WriteOrder(), nextTicket(), []];
  const client = { ticket, oldestTicket: () => client.ticket, hasLeft: () => false };
  const device = { zero: (offset, length) => void zeroed.push([offset, length]) };
  const session = new Session({ device, order, close() {} }, client);
  return { order, client, session, zeroed, arrival: { ticket, earliestTicket: ticket, doubtUntilMs: 0 } };
}

async function aFewTurns() {
  for (let turn = 0; turn < 3; turn++) await nextTurn();
}

it('keeps a change for as long as an older one waits, and no longer', async () => {
  const { order, client, session, zeroed, arrival } = scene();
  order.record(2 ** 33, 10, true);
  await aFewTurns();
  await session.zero(arrival, 2 ** 33 - 5, 20);
  expect(zeroed).toEqual([
    [2 ** 33 - 5, 5],
    [2 ** 33 + 10, 5],
  ]);
  client.ticket = Infinity;
  await aFewTurns();
  expect(order.isEmpty).toBe(true);
});

it('gives up a change that has waited for longer than others are remembered', async () => {
  const { order, session, zeroed, arrival } = scene();
  order.record(0, 1, true);
  for (let count = 0; count < 2 ** 18; count++) order.record(100, 1, true);
  await expect(session.zero(arrival, 0, 1)).rejects.toMatchObject({ code: 'ESHUTDOWN' });
  expect(zeroed).toEqual([]);
});
