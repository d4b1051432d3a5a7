import { addressOf, libc } from '#system';

type Call = (...values: (number | string | ArrayBufferView)[]) => number;
type BackgroundCall = Call & { async(...values: [...number[], done: () => void]): void };

/** Why this machine cannot serve vhost-user, if it cannot. */
export function whyUnsupported(): string | undefined {
  if (!libc) return 'needs native calls: 64-bit Linux, the koffi package, and ZSWAPD_NATIVE not set to off';
  // The constants and structures here, and the byte order, are those of these two.
  return ['x64', 'arm64'].includes(process.arch) ? undefined : `needs x86-64 or arm64, not ${process.arch}`;
}

const bind = (prototype: string): BackgroundCall => libc?.bind(prototype) as BackgroundCall;

// An address of ours is below 2^48, so a number holds it.
export const copyBytes = bind('void memcpy(uintptr_t, uintptr_t, size_t)');
export const fcntl = bind('int fcntl(int, int, int64_t)');
export const fstatfs = bind('int fstatfs(int, void *)');
export const madvise = bind('int madvise(uintptr_t, size_t, int)');
export const mmap = bind('intptr_t mmap(uintptr_t, size_t, int, int, int, int64_t)');
export const munlock = bind('int munlock(uintptr_t, size_t)');
export const munmap = bind('int munmap(uintptr_t, size_t)');
export const poll = bind('int poll(void *, uint64_t, int)');
export const read = bind('intptr_t read(int, void *, size_t)');
export const recvmsg = bind('intptr_t recvmsg(int, void *, int)');
export const send = bind('intptr_t send(int, void *, size_t, int)');
export const sendmsg = bind('intptr_t sendmsg(int, void *, int)');
export const write = bind('intptr_t write(int, void *, size_t)');
export const memfdCreate = libc?.bindIfPresent('int memfd_create(const char *, unsigned int)') as Call;

export const Fcntl = { getFlags: 3, setFlags: 4, duplicate: 1030, addSeals: 1033, getSeals: 1034 } as const;

/** Memory of our own, which native calls reach by its address. It never moves. */
export class Block {
  readonly bytes: Buffer;
  readonly address: number;

  constructor(sizeBytes: number) {
    const buffer = new ArrayBuffer(sizeBytes);
    this.bytes = Buffer.from(buffer);
    this.address = Number(addressOf(buffer));
  }
}
