const UNITS = 'BKMGTP';

/** As people read it: `1.5G`. */
export function formatSize(sizeBytes: number): string {
  const power = Math.max(0, Math.min(UNITS.length - 1, Math.floor(Math.log2(Math.abs(sizeBytes)) / 10)));
  return `${Number((sizeBytes / 1024 ** power).toFixed(1))}${UNITS[power]}`;
}
