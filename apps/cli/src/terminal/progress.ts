import { formatSize } from '#daemon';

/** Runs `task` under a progress bar, if standard error is a terminal. */
export async function withProgress<T>(
  label: string,
  totalBytes: number,
  task: (advance: (sizeBytes: number) => void) => Promise<T>,
): Promise<T> {
  if (!process.stderr.isTTY || totalBytes === 0) return task(() => undefined);
  const { SingleBar } = await import('cli-progress');
  const bar = new SingleBar({
    format: `${label} [{bar}] {percentage}%  {value} of {total}  {eta_formatted} left`,
    formatValue: (value, _, type) => (type === 'value' || type === 'total' ? formatSize(value) : String(value)),
    barsize: 30,
    etaBuffer: 100,
    clearOnComplete: true,
    // Otherwise the terminal's own wrapping is turned off, and stays so after Ctrl-C.
    linewrap: true,
  });
  bar.start(totalBytes, 0);
  try {
    return await task((sizeBytes) => bar.increment(sizeBytes));
  } finally {
    bar.stop();
  }
}
