// Whether systemd will delete this user's files in /dev/shm. It is read from systemd's files, so no bus is needed.
import { access, readdir, readFile } from 'node:fs/promises';
import { join } from 'node:path';
import type { Finding } from '#client/api';
import { shellWord } from '#system/shell-word';
import { warning } from './check.js';

/** logind spares the users up to this one. */
const LAST_SYSTEM_UID = 999;
/** In both lists, a file hides those of the same name further on. */
const CONFIG_FOLDERS = ['/etc/systemd', '/run/systemd', '/usr/local/lib/systemd', '/usr/lib/systemd'];
const UNIT_FOLDERS = ['/run/systemd/transient', ...CONFIG_FOLDERS.map((folder) => join(folder, 'system'))];

export async function ipcRemoval(): Promise<Finding[]> {
  const uid = process.geteuid?.() ?? 0;
  if (uid === 0 || !(await exists('/run/systemd/system'))) return [];
  return [...(await removalByUnit()), ...(uid > LAST_SYSTEM_UID ? await removalAtLogout(uid) : [])];
}

async function removalByUnit(): Promise<Finding[]> {
  const unit = /:\/system\.slice\/(?:.*\/)?([^/\n]+\.service)$/m.exec((await textOf('/proc/self/cgroup')) ?? '')?.[1];
  if (!unit) return [];
  const settings = await settingsOf(UNIT_FOLDERS, unit);
  const key = ['DynamicUser', 'RemoveIPC'].find((name) => isOn(settings, name));
  if (!key) return [];
  const problem = `${unit} has ${key}= on, so systemd deletes the shared memory when the daemon ends, in a crash too`;
  const remedy = `Set ${key}=no with \`systemctl edit ${shellWord(unit)}\`, and restart the unit`;
  return [warning('unit_removes_ipc', problem, remedy)];
}

async function removalAtLogout(uid: number): Promise<Finding[]> {
  // logind has this file for each user who is logged in.
  const user = /^NAME=(.+)/m.exec((await textOf(`/run/systemd/users/${uid}`)) ?? '')?.[1];
  if (user === undefined || (await exists(`/var/lib/systemd/linger/${user}`))) return [];
  if (isOn(await settingsOf(CONFIG_FOLDERS, 'logind.conf'), 'RemoveIPC') === false) return [];
  const problem = `systemd deletes the shared memory when ${user} logs out (RemoveIPC), and a crash then loses the pages`;
  const remedy = `Run \`loginctl enable-linger ${shellWord(user)}\`, or run the daemon as a system user`;
  return [warning('logout_removes_ipc', problem, remedy)];
}

/** A file of systemd's with its drop-ins, in the order in which they apply. */
async function settingsOf(folders: readonly string[], name: string): Promise<string> {
  const firstOf = async (path: string): Promise<string | undefined> =>
    (await Promise.all(folders.map((folder) => textOf(join(folder, path))))).find((text) => text !== undefined);
  const listings = await Promise.all(folders.map((folder) => readdir(join(folder, `${name}.d`)).catch(() => [])));
  const dropIns = [...new Set(listings.flat())].filter((file) => file.endsWith('.conf')).sort();
  return (await Promise.all([name, ...dropIns.map((file) => `${name}.d/${file}`)].map(firstOf))).join('\n');
}

function isOn(settings: string, key: string): boolean | undefined {
  const value = [...settings.matchAll(new RegExp(`^[ \\t]*${key}[ \\t]*=[ \\t]*(\\w+)`, 'gm'))].at(-1)?.[1];
  return value === undefined ? undefined : /^(1|y|yes|t|true|on)$/i.test(value);
}

function textOf(path: string): Promise<string | undefined> {
  return readFile(path, 'utf8').catch(() => undefined);
}

function exists(path: string): Promise<boolean> {
  return access(path).then(
    () => true,
    () => false,
  );
}
