import { Rejection, type Rest } from './rest.js';
import type { Session } from './session.js';

/** Resolves to a sentence about what it achieved. */
export type Command = (rest: Rest) => Promise<string>;

function explain(error: unknown): string {
  if (!(error instanceof Rejection)) return 'The daemon did not answer, so the command may or may not have run.';
  if (error.status !== 403) return error.message;
  return 'Refused: this token is read-only. To run commands, choose “Forget token” and give the admin token.';
}

/** Runs a button's command, one at a time, and tells how it went. */
export async function runCommand(
  session: Session,
  button: HTMLElement,
  outcome: HTMLElement,
  command: Command,
): Promise<void> {
  // A button that is really disabled would lose the keyboard's focus.
  if (button.ariaDisabled === 'true') return;
  button.ariaDisabled = 'true';
  const tell = (className: string, textContent: string): unknown => Object.assign(outcome, { className, textContent });
  tell('quiet', 'Working…');
  try {
    tell('good', await command(session.rest));
  } catch (error) {
    tell('bad', explain(error));
  }
  button.ariaDisabled = null;
  session.refresh();
}
