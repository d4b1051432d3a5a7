export interface RedisTlsOptions {
  readonly caFile?: string;
  readonly certFile?: string;
  readonly keyFile?: string;
  readonly servername?: string;
}

export interface RedisOptions {
  readonly type: 'redis';
  /** `HOST:PORT` of the server, or of any nodes of the cluster. */
  readonly nodes: readonly string[];
  readonly cluster?: boolean;
  readonly username?: string;
  readonly password?: string;
  readonly tls?: boolean | RedisTlsOptions;
  readonly namespace?: string;
  /** How many replicas must have a write before it counts. */
  readonly waitReplicas?: number;
  readonly timeoutMs?: number;
}
