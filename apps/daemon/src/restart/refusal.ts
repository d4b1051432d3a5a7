import { ZswapError, type ErrorReason } from '#zswap';

export function refuse(reason: ErrorReason, why: string): never {
  throw new ZswapError(reason, `The daemon was not restarted. ${why}`);
}
