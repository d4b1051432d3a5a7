/** Something that a config may say, but that is unlikely to be meant. */
export interface ConfigWarning {
  /** As in `pool.maxSize`. */
  readonly key: string;
  readonly problem: string;
  readonly remedy: string;
}

export function warningText({ problem, remedy }: ConfigWarning): string {
  return `${problem}. ${remedy}`;
}
