const MAX_LINES = 100;

/** The config, a flag or a variable is wrong. Each line names one mistake and its place. */
export class ConfigError extends Error {
  override readonly name = 'ConfigError';

  constructor(lines: readonly string[]) {
    const moreCount = lines.length - MAX_LINES;
    const shown = moreCount > 0 ? [...lines.slice(0, MAX_LINES), `And ${moreCount} more mistakes`] : lines;
    super(shown.join('\n'));
  }
}
