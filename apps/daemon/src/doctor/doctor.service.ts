import { Injectable } from '@nestjs/common';
import type { DoctorView, Finding } from '#client/api';
import { messageOf, sharedRuns } from '#system';
import { Zswap } from '#zswap';
import { DevicesService } from '../devices/devices.service.js';
import { Settings } from '../state/settings.js';
import { StateFolder } from '../state/state-folder.js';
import { commandFor } from '../text/command.js';
import { warning, type Hint, type Outcome } from './check.js';
import { checkCodecs } from './codec-check.js';
import { ConfigCheck } from './config-check.js';
import { CrashCheck } from './crash-check.js';
import { DeviceCheck } from './device-check.js';
import { checkEncryption } from './encryption-check.js';
import { checkMemory } from './memory-check.js';
import { SavingCheck } from './saving-check.js';
import { TrimCheck } from './trim-check.js';

/** One fault can touch a thousand devices. */
const MAX_FINDINGS = 10;

type Check = readonly [name: string, title: string, run: () => Outcome | Promise<Outcome>];

/** Checks the daemon and its host. It changes nothing, and does nothing until it is asked. */
@Injectable()
export class DoctorService {
  readonly examine = sharedRuns(async (): Promise<DoctorView> => {
    const checks = await Promise.all(this.checks.map(resultOf));
    return { status: worstOf(checks.flatMap(({ findings }) => findings)), checks };
  });

  private readonly checks: Check[];

  constructor(cache: Zswap, devices: DevicesService, folder: StateFolder, settings: Settings) {
    const hint: Hint = (words) => `\`${commandFor(folder.path, words)}\``;
    const crash = new CrashCheck(cache, hint);
    const saving = new SavingCheck(cache, folder.path, hint);
    const troubles = new DeviceCheck(cache, devices, hint);
    const trims = new TrimCheck();
    const slips = new ConfigCheck(settings);
    this.checks = [
      ['crash', 'Crash safety', () => crash.run()],
      ['saving', 'Room to save', () => saving.run()],
      ['memory', 'Memory', () => checkMemory(cache, hint)],
      ['codecs', 'Codecs', () => checkCodecs(hint)],
      ['devices', 'Devices', () => troubles.run()],
      ['trims', 'Trims', () => trims.run(devices.all())],
      ['config', 'Config', () => slips.run()],
    ];
    if (cache.core.encryption)
      this.checks.push(['encryption', 'Encryption', () => checkEncryption(devices.all(), hint)]);
  }
}

async function resultOf([name, title, run]: Check): Promise<DoctorView['checks'][number]> {
  const { summary, findings } = await outcomeOf(run);
  const worstFirst = findings.toSorted(
    (one, other) => Number(other.severity === 'error') - Number(one.severity === 'error'),
  );
  return {
    name,
    title,
    status: worstOf(findings),
    summary: findings.length === 0 ? summary : null,
    findings: worstFirst.slice(0, MAX_FINDINGS),
    omittedFindings: Math.max(0, findings.length - MAX_FINDINGS),
  };
}

/** A host in trouble, as one with no descriptor left, is when the other checks are needed most. */
async function outcomeOf(run: Check[2]): Promise<Outcome> {
  try {
    return await run();
  } catch (cause) {
    const finding = warning(
      'check_failed',
      `This could not be checked: ${messageOf(cause)}`,
      'Mend that, and ask again',
    );
    return { summary: '', findings: [finding] };
  }
}

function worstOf(findings: readonly Finding[]): DoctorView['status'] {
  if (findings.length === 0) return 'ok';
  return findings.some(({ severity }) => severity === 'error') ? 'error' : 'warning';
}
