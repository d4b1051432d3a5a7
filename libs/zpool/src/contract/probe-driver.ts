import { PageAllocator } from '../page-allocator.js';
import { assertDriver } from '../registry.js';
import { Trial } from './trial.js';

const OBJECT_COUNT = 24;

/**
 * A quick round trip through a pool of its own, made with `options`. Throws if the driver would lose data or mislead
 * its caller at once. It asks far less than `checkDriver`.
 */
export function probeDriver(driver: unknown, options: Readonly<Record<string, unknown>> = {}): void {
  assertDriver(driver);
  const pages = new PageAllocator();
  const trial: Trial = new Trial(driver, pages, options, 1);
  const largestSize = trial.findLargestSize();
  for (let count = 0; count < OBJECT_COUNT; count++) {
    const size = [largestSize, 1][count] ?? trial.random.between(1, largestSize);
    trial.storeIfRoom(size);
    trial.footprint(size);
  }
  trial.demand(trial.objects.length > 0, 'an empty pool takes an object', () => 'every size gave ENOMEM');
  trial.verifyAll();
  trial.inspect();

  for (let count = trial.objects.length >>> 1; count > 0; count--) trial.free(count);
  trial.compact(OBJECT_COUNT);
  trial.freeAll();
  trial.inspect();
  trial.destroy();
  pages.trim();
}
