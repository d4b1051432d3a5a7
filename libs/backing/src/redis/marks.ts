// At a stop, each master gets a mark that holds the store's next location. At the next start, a missing mark shows that
// its server was emptied or replaced. A lower location shows that the server came back from an older snapshot.
import type { BackingMemento } from '../store/backing-store.js';
import type { Keyspace } from './keyspace.js';
import type { Router } from './router.js';

const FIELD = 'next';

export class Marks {
  constructor(
    private readonly router: Router,
    private readonly keyspace: Keyspace,
  ) {}

  /** Returns the numbers of the marks, as the memento's `marks` keeps them. */
  async set(nextLocation: number, replicas: number | undefined, timeoutMs: number): Promise<string> {
    const { router, keyspace } = this;
    const numbers = router.spreadOverMasters((number) => keyspace.markKey(number));
    const command = { name: 'hset', values: [FIELD, nextLocation], lane: 'write' as const, replicas };
    await Promise.all(numbers.map((number) => router.send({ ...command, key: keyspace.markKey(number) }, timeoutMs)));
    return numbers.join();
  }

  /** Whether the servers still have every mark that the memento names. */
  async areIntact({ marked, marks, nextLocation }: BackingMemento, timeoutMs: number): Promise<boolean> {
    const { router, keyspace } = this;
    if (marked) return (await router.send({ name: 'exists', key: keyspace.sealKey, lane: 'read' }, timeoutMs)) !== 0;
    if (!marks) return true;
    const keys = String(marks)
      .split(',')
      .map((number) => keyspace.markKey(Number(number)));
    const command = { name: 'hmget', values: [FIELD], lane: 'read' as const };
    const replies = await Promise.all(keys.map((key) => router.send<[Buffer | null]>({ ...command, key }, timeoutMs)));
    return replies.every(([location]) => location !== null && Number(String(location)) >= Number(nextLocation));
  }
}
