export { Bitmap } from './bitmap.js';
export { lockFile } from './file-lock.js';
export { listenOn, type SocketAddress } from './listen.js';
export { addressOf, callFailure, libc, loadLibrary, type NativeLibrary } from './native.js';
export { PAGE_SIZE } from './page-size.js';
export { SeededRandom } from './seeded-random.js';
export { RecordTable } from './record-table.js';
export { grown } from './typed-arrays.js';
