import { isCount } from '../../core/numbers.js';
import { MiB } from '../../core/sizes.js';
import { quote } from '../../core/text.js';
import { fileProblem, guarded, invalid } from '../errors.js';
import { type CallOptions, isLocal, localPath } from '../paths.js';
import { locateFile } from './configure.js';
import { statIfThere } from './folders.js';
import { asUtf8Source, type BlobReader, ByteReader, TextReader } from './reader.js';
import {
  cachedSource,
  downloadedSource,
  localSource,
  remoteSource,
  type Source,
} from './sources.js';
import {
  appendingTarget,
  locallyAppendingTarget,
  replacingTarget,
  streamingTarget,
  type Target,
} from './targets.js';
import { type BlobWriter, Writer } from './writer.js';

export interface BlobFileOptions extends CallOptions {
  /** If false, the whole file goes by way of a local one. By default, only reads stream. */
  readonly streaming?: boolean | undefined;
  /** How many bytes a read fetches at least. By default 8 MiB. */
  readonly bufferSize?: number | undefined;
  /** Keeps downloads here for the next time. It is for reads that do not stream, and yours to clear. */
  readonly cacheDir?: string | undefined;
}

type Mode = 'r' | 'rb' | 'w' | 'wb' | 'a' | 'ab';
type Settled = BlobFileOptions & { readonly streaming: boolean; readonly bufferSize: number };

function settle(mode: Mode, options: BlobFileOptions): Settled {
  const { streaming = /^r/.test(mode), bufferSize = 8 * MiB, cacheDir } = options;
  if (!/^[rwa]b?$/.test(mode)) {
    throw invalid(`The mode must be r, w or a, with or without b, not ${quote(mode)}.`);
  }
  if (!isCount(bufferSize) || bufferSize === 0) {
    throw invalid('bufferSize must be a whole number above 0.');
  }
  if (streaming && mode.startsWith('a')) {
    throw invalid('Appending cannot stream. Leave out `streaming`.');
  }
  if (cacheDir !== undefined && (streaming || !mode.startsWith('r') || !isLocal(cacheDir))) {
    throw invalid('cacheDir must be a local path, and is for reading with `streaming: false`.');
  }
  return { ...options, streaming, bufferSize };
}

async function openSource(path: string, { streaming, cacheDir, signal }: Settled): Promise<Source> {
  if (isLocal(path)) return localSource(localPath(path));
  const place = await locateFile(path, signal);
  if (streaming) return remoteSource(place, signal);
  return cacheDir === undefined
    ? downloadedSource(place, signal)
    : cachedSource(place, localPath(cacheDir), signal);
}

async function openTarget(
  path: string,
  mode: Mode,
  { streaming, signal }: Settled,
): Promise<Target> {
  const place = await locateFile(path, signal);
  const existing = isLocal(path) ? await statIfThere(path) : undefined;
  if (existing?.isDirectory()) throw fileProblem('EISDIR', path);
  if (mode.startsWith('w')) {
    return streaming ? streamingTarget(place, signal) : replacingTarget(place, signal);
  }
  if (!isLocal(path)) return appendingTarget(place, signal);
  return locallyAppendingTarget(localPath(path), Number(existing?.size ?? 0));
}

/** Opens a local or remote file. Close it, or hold it with `await using`. */
export function BlobFile(
  path: string,
  mode?: 'r',
  options?: BlobFileOptions,
): Promise<BlobReader<string>>;
export function BlobFile(
  path: string,
  mode: 'rb',
  options?: BlobFileOptions,
): Promise<BlobReader<Buffer>>;
export function BlobFile(
  path: string,
  mode: 'w' | 'wb' | 'a' | 'ab',
  options?: BlobFileOptions,
): Promise<BlobWriter>;
export function BlobFile(
  path: string,
  mode: Mode = 'r',
  options: BlobFileOptions = {},
): Promise<BlobReader<string> | BlobReader<Buffer> | BlobWriter> {
  return guarded(async () => {
    const settled = settle(mode, options);
    const { folder, key } = await locateFile(path, options.signal);
    const address = folder.describe(key);
    if (!mode.startsWith('r')) {
      return new Writer(await openTarget(path, mode, settled), address, options.signal);
    }
    const source = await openSource(path, settled);
    if (mode === 'rb') return new ByteReader(source, address, settled.bufferSize);
    try {
      return new TextReader(await asUtf8Source(source, address), address, settled.bufferSize);
    } catch (error) {
      await source.close();
      throw error;
    }
  });
}
