/** Like `Promise.all`, but a failure waits for the rest, so that no task outlives the call that began it. */
export async function allFinished(tasks: readonly Promise<unknown>[]): Promise<void> {
  for (const outcome of await Promise.allSettled(tasks)) {
    if (outcome.status === 'rejected') throw outcome.reason;
  }
}
