import type { LogFormat, LogLevel } from './logger.js';

/** Bytes, or text such as `'512MB'` (10⁶) or `'32MiB'` (2²⁰). */
export type Size = number | string;

export type ComputeDtype = 'float32' | 'bfloat16' | 'float16';

/** Every setting, resolved. docs/configuration.md describes them. */
export interface Settings<Bytes = number> {
  storage: {
    /** Where the weight files are, if not beside `config.json`. */
    baseUrl: string | undefined;
    /** Sent as a bearer token, to the model's own origin only. */
    authToken: string | undefined;
    backendType: 'auto' | 'http_range' | 'local_server';
    maxConcurrentFetches: number;
    adaptiveConcurrency: boolean;
    retryMaxAttempts: number;
    requestTimeoutSeconds: number;
    /** The most that one runtime may fetch in its life. */
    maxFetchBytes: Bytes | undefined;
  };
  cache: {
    /** The most weight bytes ever in memory. By default, half the free memory. */
    maxMemoryCacheBytes: Bytes;
    /** The largest share of the model ever in memory: 0.4 by default; 1 lifts the cap. */
    maxLocalFractionOfModel: number;
    policy: 'optimal';
  };
  scheduler: {
    enablePrefetch: boolean;
    /** How many tiles may be fetched ahead. */
    prefetchWindow: number | 'auto';
    schedulerMode: 'graph';
    /** Long inputs are cut into passes whose activations fit in this. */
    maxActivationBytes: Bytes;
  };
  observability: { logLevel: LogLevel; logFormat: LogFormat };
  device: 'auto' | 'cpu' | 'cuda' | `cuda:${number}`;
  /** What to compute in. `auto` is float32, whatever the weights are stored as. */
  dtype: 'auto' | ComputeDtype;
}

type Optional<T> = { [K in keyof T]?: (T[K] extends object ? Optional<T[K]> : T[K]) | undefined };

/** Settings as a caller gives them: any of them, with sizes as bytes or text. */
export type Config = Optional<Settings<Size>>;
