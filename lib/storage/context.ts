import { Logger } from '../core/logger.js';
import type { Settings } from '../core/settings.js';
import type { StorageContext } from './folder.js';
import { Traffic } from './traffic.js';

export function createStorageContext({ storage, observability }: Settings): StorageContext {
  return {
    settings: storage,
    traffic: new Traffic(storage.maxFetchBytes),
    logger: new Logger(observability),
  };
}
