import Sequencer from '@jest/test-sequencer';

const TAKES_MINUTES = /\/test\/interop\/(guest-swap|package|qemu-recipe|vhost-user-clients|freed-swap)\./;
const STARTS_PROCESSES = /\/test\/(e2e|promises|simulation)\//;

const weightOf = ({ path }) => (TAKES_MINUTES.test(path) ? 2 : Number(STARTS_PROCESSES.test(path)));

/** Starts the long specs first, so that no worker is left alone with one at the end. Jest's first run goes by size. */
export default class extends Sequencer {
  sort(tests) {
    return super.sort(tests).sort((a, b) => weightOf(b) - weightOf(a));
  }
}
