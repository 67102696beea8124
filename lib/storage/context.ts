import { Logger } from '../core/logger.js';
import type { Settings } from '../core/settings.js';
import type { Tracer } from '../core/trace.js';
import { Traffic } from './traffic.js';

export type StorageSettings = Settings['storage'];

export interface StorageContext {
  readonly settings: StorageSettings;
  readonly traffic: Traffic;
  readonly logger: Logger;
  readonly tracer?: Tracer | undefined;
}

export function createStorageContext({ storage, observability }: Settings): StorageContext {
  return {
    settings: storage,
    traffic: new Traffic(storage.maxFetchBytes),
    logger: new Logger(observability),
  };
}
