// Which requests were taken from the rings and are not answered yet. The front end keeps this memory while we are away,
// and never looks inside. With it, answers may leave in any order and still survive a kill.
//
//   Version 1    0 u32 version | 4 unused | 64 one log for each queue
//   A log        0 u32 the answer on its way | 4 u8 marks[ring size] | padding to a multiple of 64
//
// A mark is 1 while the request with that head waits. At every moment, the ring's used index plus the number of marks
// is the index of the next request to take. So a request that is answered at once needs no mark.
//
// An answer changes both the used index and a mark. First it notes (head + 1) << 16 | used index, so that after a kill
// in between, the used index tells whether the guest has got it.
import { closeSync, ftruncateSync } from 'node:fs';
import { bufferAt, callFailure } from '#system';
import { LIMITS } from './limits.js';
import { Mapping } from './mapping.js';
import { ProtocolViolation } from './protocol.js';
import { memfdCreate } from './system-calls.js';

const VERSION = 1;
const HEADER_BYTES = 64;
const MFD_CLOEXEC_ALLOW_SEALING = 3;

export interface InflightShape {
  readonly queueCount: number;
  readonly ringSize: number;
}

function logBytes(ringSize: number): number {
  return Math.ceil((4 + ringSize) / 64) * 64;
}

export function inflightBytes({ queueCount, ringSize }: InflightShape): number {
  if (queueCount < 1 || queueCount > LIMITS.queues || ringSize < 1 || ringSize > LIMITS.ringSize)
    throw new ProtocolViolation(`it wants to track ${queueCount} queues of ${ringSize} requests`);
  return HEADER_BYTES + queueCount * logBytes(ringSize);
}

/** Returns the descriptor of an empty region. */
export function createInflightFile(sizeBytes: number): number {
  const descriptor = memfdCreate('zswapd-inflight', MFD_CLOEXEC_ALLOW_SEALING);
  if (descriptor < 0) throw callFailure('memfd_create');
  try {
    ftruncateSync(descriptor, sizeBytes);
    return descriptor;
  } catch (error) {
    closeSync(descriptor);
    throw error;
  }
}

export class InflightRegion {
  private readonly mapping: Mapping;
  private readonly buffer: ArrayBuffer;

  constructor(
    descriptor: number,
    offset: number,
    private readonly shape: InflightShape,
    allowUnsafe: boolean,
  ) {
    const sizeBytes = inflightBytes(shape);
    if (offset % 4 !== 0) throw new ProtocolViolation('its inflight region is not aligned');
    this.mapping = new Mapping(descriptor, offset, sizeBytes, allowUnsafe);
    this.buffer = bufferAt(BigInt(this.mapping.address), sizeBytes);
    const found = Atomics.compareExchange(new Uint32Array(this.buffer, 0, 1), 0, 0, VERSION);
    if (found === 0 || found === VERSION) return;
    this.close();
    throw new ProtocolViolation(`its inflight region has format ${found}, and this zswapd reads ${VERSION}`);
  }

  /** `undefined` if the region has no room for such a queue. */
  logOf(queueIndex: number, ringSize: number): InflightLog | undefined {
    const { shape } = this;
    if (queueIndex >= shape.queueCount || ringSize > shape.ringSize) return undefined;
    return new InflightLog(this.buffer, HEADER_BYTES + queueIndex * logBytes(shape.ringSize), ringSize);
  }

  /** Its logs must be out of use. */
  close(): void {
    this.mapping.unmap();
  }
}

export class InflightLog {
  private readonly answer: Uint32Array;
  private readonly marks: Uint8Array;

  constructor(buffer: ArrayBuffer, offset: number, ringSize: number) {
    this.answer = new Uint32Array(buffer, offset, 1);
    this.marks = new Uint8Array(buffer, offset + 4, ringSize);
  }

  /** The heads of the requests that have to run again. The ring has `unansweredCount` requests past its used index. */
  recover(usedIndex: number, unansweredCount: number): number[] {
    const answer = this.answer[0];
    if (answer !== 0 && (answer & 0xffff) !== usedIndex) this.marks[(answer >>> 16) - 1] = 0;
    Atomics.store(this.answer, 0, 0);
    const heads: number[] = [];
    this.marks.forEach((mark, head) => mark && heads.push(head));
    if (heads.length <= unansweredCount) return heads;
    // The guest has made a new ring since.
    this.marks.fill(0);
    return [];
  }

  mark(head: number): void {
    Atomics.store(this.marks, head, 1);
  }

  beforeAnswer(head: number, usedIndex: number): void {
    Atomics.store(this.answer, 0, ((head + 1) << 16) | usedIndex);
  }

  afterAnswer(head: number): void {
    Atomics.store(this.marks, head, 0);
    Atomics.store(this.answer, 0, 0);
  }
}
