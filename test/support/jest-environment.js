import { runInContext } from 'node:vm';
import { TestEnvironment } from 'jest-environment-node';

/** No test replaces these. Timers and clocks are left out, so that they can still be faked. */
const BUILT_INS = [
  ...['Array', 'ArrayBuffer', 'BigInt', 'Buffer', 'DataView', 'Error', 'Map', 'Math', 'Number', 'Object', 'Promise'],
  ...['Float64Array', 'Int32Array', 'Set', 'String', 'Symbol', 'Uint16Array', 'Uint32Array', 'Uint8Array'],
];

/**
 * In Jest's sandbox each use of a global such as `Math` is a call into C++, which slows tight loops several times over.
 * A top-level constant of the same name is found first, and costs nothing.
 */
export default class extends TestEnvironment {
  async setup() {
    await super.setup();
    runInContext(`const { ${BUILT_INS} } = globalThis;`, this.getVmContext());
  }
}
