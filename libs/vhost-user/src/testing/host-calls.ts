// What a front end needs from the system. It shares no code with the server, so that a mistake cannot cancel out.
import { ftruncateSync } from 'node:fs';
import { addressOf, bufferAt, callFailure, libc } from '#system';

const call = (prototype: string) => {
  const bound = libc.bind<(...values) => number>(prototype);
  return (...values) => {
    const result = bound(...values);
    if (result === -1) throw callFailure(prototype);
    return result;
  };
};
const socket = call('int socket(int, int, int)');
const connect = call('int connect(int, void *, int)');
const sendmsg = call('intptr_t sendmsg(int, void *, int)');
const recvmsg = call('intptr_t recvmsg(int, void *, int)');
const memfdCreate = call('int memfd_create(const char *, int)');
const mmap = call('intptr_t mmap(intptr_t, size_t, int, int, int, int64_t)');
const eventfd = call('int eventfd(int, int)');
export const munmap = call('int munmap(intptr_t, size_t)');

const [CLOEXEC, NONBLOCK] = [0o2000000, 0o4000];

export const newEventfd = () => eventfd(0, CLOEXEC | NONBLOCK);

export function newMemfd(sizeBytes: number, { allowsSeals = true, name = 'test-guest' } = {}) {
  const descriptor = memfdCreate(name, allowsSeals ? 3 : 1);
  ftruncateSync(descriptor, sizeBytes);
  return descriptor;
}

export function mapFile(descriptor: number, sizeBytes: number) {
  const address = mmap(0, sizeBytes, 3, 1, descriptor, 0);
  return { address, bytes: Buffer.from(bufferAt(BigInt(address), sizeBytes)) };
}

export function connectTo(path: string) {
  const descriptor = socket(1, 1 | CLOEXEC | NONBLOCK, 0);
  const address = Buffer.alloc(110);
  address.writeUInt16LE(1);
  address.write(path, 2);
  connect(descriptor, address, address.length);
  return descriptor;
}

/** A struct msghdr, followed by its iovec, its control data and its bytes. */
function envelope(dataBytes: number, descriptorCount: number) {
  const controlBytes = descriptorCount && 16 + 4 * descriptorCount;
  const buffer = new ArrayBuffer(256 + dataBytes);
  const base = addressOf(buffer);
  const fields = [0, 0, base + 56n, 1, base + 72n, controlBytes, 0, base + 256n, dataBytes, controlBytes, 2 ** 32 + 1];
  new BigUint64Array(buffer, 0, fields.length).set(fields.map(BigInt));
  return { whole: Buffer.from(buffer), descriptors: new Int32Array(buffer, 88, 40), data: Buffer.from(buffer, 256) };
}

export function sendBytes(descriptor: number, bytes: Uint8Array, descriptors: number[] = []) {
  const message = envelope(bytes.length, descriptors.length);
  message.data.set(bytes);
  message.descriptors.set(descriptors);
  sendmsg(descriptor, message.whole, 0x4000);
}

/** `undefined` if nothing has come, and no bytes at the end. */
export function receiveBytes(descriptor: number) {
  const message = envelope(1024, 1);
  try {
    const count = recvmsg(descriptor, message.whole, 0x4000_0000);
    const hasDescriptor = message.whole.readUInt32LE(40) > 0;
    return { bytes: message.data.subarray(0, count), descriptor: hasDescriptor ? message.descriptors[0] : undefined };
  } catch (error) {
    if (error.code === 'EAGAIN') return undefined;
    return { bytes: Buffer.alloc(0), descriptor: undefined };
  }
}
