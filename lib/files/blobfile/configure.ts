import { check, objectOf, wholeNumber } from '../../core/schema.js';
import { fileProblem, invalid, translated } from '../errors.js';
import { endsInSlash } from '../paths.js';
import { type Access, forgetStores, type Place, placeOf } from '../places.js';

export interface BlobfileConfig {
  /** Is told of each retry. By default they go to standard error, after `blobfile:`. */
  readonly logCallback?: ((message: string) => void) | undefined;
  /** The most connections to one host. By default 32. */
  readonly connectionPoolMaxSize?: number | undefined;
  /** How often a passing fault is tried again. By default, for ever. */
  readonly retryLimit?: number | undefined;
}

const SCHEMA = objectOf({
  logCallback: { description: 'a function' },
  connectionPoolMaxSize: wholeNumber(1),
  retryLimit: wholeNumber(0),
});

let config: BlobfileConfig = {};

/** What is left out goes back to its default. */
export function configure(options: BlobfileConfig = {}): void {
  try {
    check(SCHEMA, options, "blobfile's configuration");
  } catch (error) {
    throw translated(error);
  }
  if (!['function', 'undefined'].includes(typeof options.logCallback)) {
    throw invalid('logCallback must be a function.');
  }
  config = options;
  forgetStores();
}

export function setLogCallback(logCallback: (message: string) => void): void {
  configure({ ...config, logCallback });
}

function log(message: string): void {
  if (config.logCallback) config.logCallback(message);
  else process.stderr.write(`blobfile: ${message}\n`);
}

export function locate(path: string, signal: AbortSignal | undefined): Promise<Place> {
  const { connectionPoolMaxSize = 32, retryLimit = Number.MAX_SAFE_INTEGER } = config;
  const settings = { maxConnections: connectionPoolMaxSize, retryMaxAttempts: retryLimit + 1 };
  return placeOf(path, { settings, log } satisfies Access, signal);
}

/** Refuses a path that can only be a folder's. */
export async function locateFile(path: string, signal: AbortSignal | undefined): Promise<Place> {
  const place = await locate(path, signal);
  if (place.key === '' || endsInSlash(path)) {
    throw fileProblem('EISDIR', place.folder.describe(place.prefix));
  }
  return place;
}
