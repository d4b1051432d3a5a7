/** Runs tasks one after another, in the order of arrival. */
export class Mutex {
  private last: Promise<unknown> = Promise.resolve();

  run<T>(task: () => Promise<T> | T): Promise<T> {
    const result = this.last.then(task);
    this.last = result.catch(() => undefined);
    return result;
  }

  /** Resolves when the tasks given so far have ended. */
  async drained(): Promise<void> {
    await this.last;
  }
}
