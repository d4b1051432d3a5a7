// Asks for the token, and then keeps the panels up to date.
import { showActivity } from './activity.js';
import { CgroupPanel } from './cgroups.js';
import { DevicePanel } from './devices.js';
import { byId, fill, html } from './dom.js';
import { showFindings } from './findings.js';
import { formatClock, formatDuration } from './format.js';
import { History } from './history.js';
import { showMemory } from './memory.js';
import { offerCompaction, showPool } from './pool.js';
import { showRefusals } from './refusals.js';
import { Rejection, type Snapshot } from './rest.js';
import { Session } from './session.js';
import { showTiers } from './tiers.js';
import { keepToken, keptToken } from './token-store.js';

const session = new Session({ onSnapshot, onFailure });
const history = new History();
const cgroupPanel = new CgroupPanel(session);
const devicePanel = new DevicePanel(session);
const tokenField = byId<HTMLInputElement>('token');
let shownAtMs: number | undefined;

function setSignedIn(isSignedIn: boolean): void {
  byId('sign-in').hidden = isSignedIn;
  byId('panels').hidden = byId('sign-out').hidden = !isSignedIn;
  byId('panels').classList.remove('stale');
  fill(byId('connection'));
}

async function onSnapshot(snapshot: Snapshot): Promise<void> {
  const { stats, pool } = snapshot;
  shownAtMs = snapshot.timeMs;
  history.add(snapshot);
  setSignedIn(true);
  fill(byId('summary'), `${pool.driver} with ${pool.compressor} · up ${formatDuration(stats.uptimeSeconds)}`);
  showFindings(snapshot.doctor);
  showMemory(snapshot);
  showTiers(stats, history);
  showActivity(snapshot, history);
  showRefusals(stats);
  showPool(pool);
  cgroupPanel.show(snapshot.cgroups);
  await devicePanel.show(snapshot.devices);
}

function onFailure(error: unknown): void {
  if (error instanceof Rejection && error.status === 401) {
    return askForToken('The daemon does not accept that token. Check that it is whole, and from this daemon.');
  }
  const cause = error instanceof Error ? error.message : String(error);
  const age = shownAtMs === undefined ? '' : ` The figures below are from ${formatClock(shownAtMs)}.`;
  fill(
    byId('connection'),
    html('p', { class: 'notice bad' }, `No connection to the daemon (${cause}).${age} Trying again…`),
  );
  byId('panels').classList.add('stale');
}

function askForToken(problem = ''): void {
  session.close();
  keepToken(undefined);
  shownAtMs = undefined;
  setSignedIn(false);
  for (const outcome of document.querySelectorAll('output')) fill(outcome);
  fill(byId('summary'));
  fill(byId('sign-in-problem'), problem);
  tokenField.focus();
}

byId('sign-in').addEventListener('submit', (event) => {
  event.preventDefault();
  const token = tokenField.value.trim();
  tokenField.value = '';
  fill(byId('sign-in-problem'));
  keepToken(token);
  session.open(token);
});
byId('sign-out').addEventListener('click', () => askForToken());
offerCompaction(session);

const token = keptToken();
if (token === undefined) askForToken();
else session.open(token);
