// Linux refuses madvise(MADV_DONTNEED) on locked memory, and V8 aborts when that call fails: a Node.js that has merely
// called mlockall dies within a few collections. To V8 the call is only a hint, so this seccomp filter reports success
// without running it. The pool is not affected, since it gives pages back with MADV_DONTNEED_LOCKED.
//
//   An instruction    0 u16 opcode | 2 u8 skip if equal | 3 u8 skip if not | 4 u32 operand
//   What it examines  0 u32 call number | 4 u32 architecture | 8 u64 caller | 16 u64 arguments[6]
import { addressOf } from '#system';
import { prctl, succeeds, systemCall } from './system-calls.js';

/** All are little-endian. */
const ARCHITECTURES: Partial<Record<string, { auditId: number; madviseNumber: number }>> = {
  x64: { auditId: 0xc000_003e, madviseNumber: 28 },
  arm64: { auditId: 0xc000_00b7, madviseNumber: 233 },
};

const MADV_DONTNEED = 4;
const PR_SET_SECCOMP = 22;
const PR_SET_NO_NEW_PRIVS = 38;
const SECCOMP_MODE_FILTER = 2;

const Opcode = { load: 0x20, skipUnlessEqual: 0x15, answer: 0x06 } as const;
const Field = { callNumber: 0, architecture: 4, thirdArgument: 32 } as const;
const Answer = { run: 0x7fff_0000, pretendSuccess: 0x0005_0000 } as const;

const madvise = systemCall('madvise', 'uintptr_t, size_t, int');

/** Applies to this thread and to those that it starts, for good, and lasts through `execve`. */
export function ignoreDiscards(): void {
  const architecture = ARCHITECTURES[process.arch];
  if (!architecture) throw new Error(`there is no seccomp filter for ${process.arch}`);
  const conditions = [
    [Field.architecture, architecture.auditId],
    [Field.callNumber, architecture.madviseNumber],
    [Field.thirdArgument, MADV_DONTNEED],
  ];
  const instructions = [
    ...conditions.flatMap(([field, value], index) => [
      instruction(Opcode.load, field),
      instruction(Opcode.skipUnlessEqual, value, 2 * (conditions.length - index) - 1),
    ]),
    instruction(Opcode.answer, Answer.pretendSuccess),
    instruction(Opcode.answer, Answer.run),
  ];
  // struct sock_fprog (a count and a pointer), followed by what it points to.
  const program = new BigUint64Array([BigInt(instructions.length), 0n, ...instructions]);
  const address = addressOf(program.buffer) ?? 0n;
  program[1] = address + 16n;
  prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0);
  prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, address, 0, 0);
  // Also keeps the collector from freeing the program before the kernel has read it.
  program.fill(0n);
}

export function areDiscardsIgnored(): boolean {
  // The kernel itself would reject an address that is not that of a page.
  return succeeds(() => madvise(1, 0, MADV_DONTNEED));
}

function instruction(opcode: number, operand: number, skipCount = 0): bigint {
  return BigInt(opcode) | (BigInt(skipCount) << 24n) | (BigInt(operand) << 32n);
}
