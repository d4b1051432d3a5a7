export { bootId } from './boot-id.js';
export { Bitmap } from './bitmap.js';
export { codeOf, messageOf, NoMemoryError } from './errors.js';
export { lockByName, lockFile } from './file-lock.js';
export { removeDraft, replaceFile, syncFolder, systemFiles, type Files, type OpenFile } from './files.js';
export { listenOn, MAX_SOCKET_PATH_BYTES, removeStaleSocket, type SocketAddress } from './listen.js';
export {
  addressOf,
  bufferAt,
  callFailure,
  flock,
  Flock,
  libc,
  loadLibrary,
  watchDescriptor,
  type DescriptorWatch,
  type NativeLibrary,
} from './native.js';
export { PAGE_SIZE } from './page-size.js';
export { SeededRandom } from './seeded-random.js';
export { RecordTable } from './record-table.js';
export { allFinished } from './scheduling/all-finished.js';
export { endsWithin, systemClock, type Clock } from './scheduling/clock.js';
export { andThen, type Eventually } from './scheduling/eventually.js';
export { Mutex } from './scheduling/mutex.js';
export { Pacer } from './scheduling/pacer.js';
export { RangeLock } from './scheduling/range-lock.js';
export { sharedRuns } from './scheduling/shared-runs.js';
export { PretendMemory } from './shared-memory/pretend-memory.js';
export { isPrivateFolder, SharedFolder } from './shared-memory/shared-folder.js';
export type { SharedMemory } from './shared-memory/shared-memory.js';
export { spareMemory, type SpareMemory } from './spare-memory.js';
export { throttled } from './throttled.js';
export { grown } from './typed-arrays.js';
export { resourceLimit, usableMemoryBytes } from './usable-memory.js';
