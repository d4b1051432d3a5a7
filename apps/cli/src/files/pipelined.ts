/** Runs `depth` tasks at a time, and gives their results in order. When it ends or throws, none is still running. */
export async function* pipelined<Item, Result>(
  items: Iterable<Item>,
  depth: number,
  task: (item: Item) => Promise<Result>,
): AsyncGenerator<Result> {
  const running: Promise<Result>[] = [];
  try {
    for (const item of items) {
      const result = task(item);
      // Its failure is thrown when its turn comes.
      result.catch(() => undefined);
      if (running.push(result) === depth) yield await (running.shift() as Promise<Result>);
    }
    while (running.length > 0) yield await (running.shift() as Promise<Result>);
  } finally {
    await Promise.allSettled(running);
  }
}
