import Sequencer from '@jest/test-sequencer';

const startsProcesses = ({ path }) => Number(/\/test\/(e2e|promises|simulation)\//.test(path));

/** Starts the long specs first, so that no worker is left alone with one at the end. Jest's first run goes by size. */
export default class extends Sequencer {
  sort(tests) {
    return super.sort(tests).sort((a, b) => startsProcesses(b) - startsProcesses(a));
  }
}
