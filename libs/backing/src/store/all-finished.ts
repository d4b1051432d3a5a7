/** Like `Promise.all`, but a failure waits for the rest, so that no transfer outlives the call that began it. */
export async function allFinished(transfers: readonly Promise<unknown>[]): Promise<void> {
  for (const outcome of await Promise.allSettled(transfers)) {
    if (outcome.status === 'rejected') throw outcome.reason;
  }
}
