import type { CgroupView, DeviceView, DoctorView, PoolView, Problem, StatsView } from '#client/api';

const READ_TIMEOUT_MS = 10_000;

/** All that one refresh shows, but for the devices' maps. */
export interface Snapshot {
  readonly timeMs: number;
  readonly stats: StatsView;
  readonly pool: PoolView;
  readonly devices: readonly DeviceView[];
  readonly cgroups: readonly CgroupView[];
  readonly doctor: DoctorView;
}

/** An answer that says no. Any other error means that no answer came. */
export class Rejection extends Error {
  constructor(
    readonly status: number,
    message: string,
  ) {
    super(message);
  }
}

/** The daemon's REST API. Paths are relative, so that the page also works under a proxy's prefix. */
export class Rest {
  constructor(private readonly token: string) {}

  async snapshot(): Promise<Snapshot> {
    // First and alone, so that a wrong token is sent only once.
    const stats = await this.get<StatsView>('stats');
    const [pool, devices, cgroups, doctor] = await Promise.all([
      this.get<PoolView>('pool'),
      this.get<DeviceView[]>('devices'),
      this.get<CgroupView[]>('cgroups'),
      this.get<DoctorView>('doctor'),
    ]);
    return { timeMs: Date.now(), stats, pool, devices, cgroups, doctor };
  }

  get<T>(path: string): Promise<T> {
    return this.request(path, { signal: AbortSignal.timeout(READ_TIMEOUT_MS) });
  }

  /** Has no time limit, since a command answers when it is done. */
  post<T>(path: string, body: object = {}): Promise<T> {
    return this.request(path, { method: 'POST', body: JSON.stringify(body) });
  }

  private async request<T>(path: string, options: RequestInit): Promise<T> {
    if (/[^ -\xff]/.test(this.token)) throw new Rejection(401, 'No header can carry this token');
    const headers = { Authorization: `Bearer ${this.token}`, 'Content-Type': 'application/json' };
    const response = await fetch(`v1/${path}`, { ...options, headers });
    if (response.ok) return (await response.json()) as T;
    const problem = (await response.json().catch(() => undefined)) as Problem | undefined;
    throw new Rejection(response.status, problem?.detail ?? `The answer was HTTP ${response.status}`);
  }
}
