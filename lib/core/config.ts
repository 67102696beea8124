import { freemem } from 'node:os';

import { RexError } from './errors.js';
import { isRecord } from './fields.js';
import { isDebugOn, LOG_FORMATS, LOG_LEVELS } from './logger.js';
import { numberIfNumeric } from './numbers.js';
import { check, objectOf, oneOf, type Schema, wholeNumber } from './schema.js';
import type { Settings } from './settings.js';
import { MiB, parseSize } from './sizes.js';

/** Settings from one place, unchecked. `source` names that place in errors. */
export interface ConfigLayer {
  readonly source: string;
  readonly values: unknown;
}

const SIZE: Schema = {
  type: ['integer', 'string'],
  minimum: 1,
  format: 'size',
  description: 'a size above zero, such as 600MB, 32MiB or a number of bytes',
};
const BOOLEAN: Schema = { type: 'boolean', description: 'true or false' };

const SCHEMA = objectOf({
  storage: objectOf({
    baseUrl: { type: 'string', minLength: 1, secret: true, description: 'a URL or a path' },
    authToken: {
      type: 'string',
      pattern: '^\\s*[!-~][ -~]*\\s*$',
      secret: true,
      description: 'one line of ASCII text',
    },
    backendType: oneOf('auto', 'http_range', 'local_server'),
    maxConcurrentFetches: wholeNumber(1, 1024),
    adaptiveConcurrency: BOOLEAN,
    retryMaxAttempts: wholeNumber(1),
    requestTimeoutSeconds: {
      type: 'number',
      exclusiveMinimum: 0,
      maximum: 86_400,
      description: 'a number of seconds, above 0 and at most a day',
    },
    maxFetchBytes: SIZE,
  }),
  cache: objectOf({
    maxMemoryCacheBytes: SIZE,
    maxLocalFractionOfModel: {
      type: 'number',
      exclusiveMinimum: 0,
      maximum: 1,
      description: 'a number above 0 and at most 1',
    },
    policy: oneOf('optimal'),
  }),
  scheduler: objectOf({
    enablePrefetch: BOOLEAN,
    prefetchWindow: {
      type: ['integer', 'string'],
      minimum: 1,
      pattern: '^auto$',
      description: 'auto, or a number of tiles',
    },
    schedulerMode: oneOf('graph'),
    maxActivationBytes: SIZE,
  }),
  observability: objectOf({ logLevel: oneOf(...LOG_LEVELS), logFormat: oneOf(...LOG_FORMATS) }),
  device: {
    type: 'string',
    pattern: '^(auto|cpu|cuda(:\\d+)?)$',
    description: 'auto, cpu, cuda or cuda:N',
  },
  dtype: oneOf('auto', 'float32', 'bfloat16', 'float16'),
});

const ENVIRONMENT: Record<string, [setting: string, convert?: (text: string) => unknown]> = {
  REX_STORAGE_URL: ['storage.baseUrl'],
  REX_AUTH_TOKEN: ['storage.authToken'],
  REX_STORAGE_BACKEND: ['storage.backendType'],
  REX_CACHE_SIZE_MB: ['cache.maxMemoryCacheBytes', (text) => `${text}MB`],
  REX_MAX_LOCAL_FRAC: ['cache.maxLocalFractionOfModel', numberIfNumeric],
  REX_CACHE_POLICY: ['cache.policy'],
  REX_PREFETCH_WINDOW: ['scheduler.prefetchWindow', numberIfNumeric],
  REX_LOG_LEVEL: ['observability.logLevel'],
  REX_DEBUG: ['observability.logLevel', () => (isDebugOn() ? 'debug' : undefined)],
};

function defaults(): Settings {
  // availableMemory (Node 20.13) knows a container's limit; freemem is the machine's figure.
  const freeBytes = Math.min(process.availableMemory(), freemem());
  return {
    storage: {
      baseUrl: undefined,
      authToken: undefined,
      backendType: 'auto',
      maxConcurrentFetches: 16,
      adaptiveConcurrency: true,
      retryMaxAttempts: 8,
      requestTimeoutSeconds: 30,
      maxFetchBytes: undefined,
    },
    cache: {
      maxMemoryCacheBytes: Math.floor(freeBytes / 2),
      maxLocalFractionOfModel: 0.4,
      policy: 'optimal',
    },
    scheduler: {
      enablePrefetch: true,
      prefetchWindow: 'auto',
      schedulerMode: 'graph',
      maxActivationBytes: 128 * MiB,
    },
    observability: { logLevel: 'info', logFormat: 'console' },
    device: 'auto',
    dtype: 'auto',
  };
}

/** A layer that holds one setting, named as in `cache.policy`. */
export function singleSetting(setting: string, value: unknown, source: string): ConfigLayer {
  return {
    source,
    values: setting.split('.').reduceRight((inner, key) => ({ [key]: inner }), value),
  };
}

function environmentLayers(): ConfigLayer[] {
  return Object.entries(ENVIRONMENT).flatMap(([variable, [setting, convert]]) => {
    const text = process.env[variable]?.trim();
    return text ? [singleSetting(setting, convert ? convert(text) : text, variable)] : [];
  });
}

/** Accepts snake_case keys and Python's spelling of log levels, and drops what is unset. */
function normalise(values: unknown, source: string, levels = 2): unknown {
  if (!isRecord(values) || levels === 0) return values;
  const entries = new Map<string, unknown>();
  for (const [written, value] of Object.entries(values)) {
    if (value === undefined || value === null) continue;
    const key = written.replace(/(?<=[a-z])_([a-z])/g, (_, letter: string) => letter.toUpperCase());
    if (entries.has(key))
      throw new RexError('REX_INVALID_ARGUMENT', `${key} is set twice in ${source}.`);
    const isLevel = key === 'logLevel' && typeof value === 'string';
    const level = isLevel ? value.toLowerCase().replace(/^warning$/, 'warn') : undefined;
    entries.set(key, level ?? normalise(value, source, levels - 1));
  }
  return Object.fromEntries(entries);
}

function overlay(target: object, values: object): void {
  const settings = target as Record<string, unknown>;
  for (const [key, value] of Object.entries(values) as [string, unknown][]) {
    if (isRecord(value)) overlay(settings[key] as object, value);
    else
      settings[key] = key.endsWith('Bytes') && typeof value === 'string' ? parseSize(value) : value;
  }
}

/** Flags and options win over the environment, which wins over a settings file. */
export function resolveSettings(explicit: readonly ConfigLayer[], file?: ConfigLayer): Settings {
  const settings = defaults();
  for (const layer of [...(file ? [file] : []), ...environmentLayers(), ...explicit]) {
    const values = normalise(layer.values, layer.source);
    check(SCHEMA, values, layer.source);
    overlay(settings, values as object);
  }
  return settings;
}
