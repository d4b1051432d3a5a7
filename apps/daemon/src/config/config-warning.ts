/** Something that a config may say, but that is unlikely to be meant. */
export interface ConfigWarning {
  /** As in `pool.maxSize`. */
  readonly key: string;
  readonly problem: string;
  readonly remedy: string;
  /** It is about a place on a tmpfs or the like. A disk in RAM is not one: `statfs` does not give it away. */
  readonly isOnTmpfs?: boolean;
}

export function warningText({ problem, remedy }: ConfigWarning): string {
  return `${problem}. ${remedy}`;
}
