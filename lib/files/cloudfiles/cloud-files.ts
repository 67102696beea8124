import { drain } from '../../core/async.js';
import { defined } from '../../core/errors.js';
import { quote } from '../../core/text.js';
import { guarded, guardedEach, invalid } from '../errors.js';
import { type CallOptions, isLocal, protocolOf } from '../paths.js';
import { inBulk, inOrder, isMany, type Pace } from './bulk.js';
import { encodingFor } from './compression.js';
import { connector } from './connect.js';
import { Locks } from './locks.js';
import { download, fromJson, headOf, toJson, transfer, upload } from './one-file.js';
import type { Shelf, Stored } from './shelf.js';
import type {
  BulkOptions,
  CloudFilesOptions,
  Content,
  Download,
  FileAttributes,
  FileRange,
  GetOptions,
  Head,
  Many,
  PutOptions,
  TransferOptions,
  Upload,
} from './types.js';

export interface ListOptions extends CallOptions {
  readonly prefix?: string | undefined;
  /** Only the files of the folder in which the prefix ends. */
  readonly flat?: boolean | undefined;
}

type Path = string | FileRange;

const QUIET = { progress: false };

function isPair<Data>(file: Upload<Data> | Many<Upload<Data>>): file is readonly [string, Data] {
  return Array.isArray(file) && typeof file[0] === 'string';
}

function spelledOut<Data>(file: Upload<Data>): FileAttributes & { path: string; content: Data } {
  return isPair(file) ? { path: file[0], content: file[1] } : file;
}

/** The files under one path of any store. It shares its connections, and needs no closing. */
export class CloudFiles implements AsyncIterable<string>, AsyncDisposable {
  readonly protocol: string;
  readonly #locks: Locks;
  /** @internal */
  readonly connect: (signal: AbortSignal | undefined) => Promise<Shelf>;

  constructor(
    readonly cloudpath: string,
    private readonly options: CloudFilesOptions = {},
  ) {
    this.protocol = protocolOf(cloudpath);
    this.#locks = new Locks(options, isLocal(cloudpath));
    this.connect = connector(cloudpath, options, this.#locks);
  }

  get lockDir(): string {
    return this.#locks.folder;
  }

  clearLocks(): Promise<void> {
    return guarded(() => this.#locks.clear());
  }

  /** One file's content, or null if there is none; or for many, a result each, in their order. */
  get(path: Path, options?: GetOptions): Promise<Buffer | null>;
  get(paths: Many<Path>, options?: GetOptions): Promise<Download[]>;
  async get(
    paths: Path | Many<Path>,
    options: GetOptions = {},
  ): Promise<Buffer | null | Download[]> {
    if (!isMany(paths)) {
      return defined((await this.get([paths], { ...options, ...QUIET, raiseErrors: true }))[0])
        .content;
    }
    return inOrder('Download', paths, this.#pace(options), async (path) =>
      download(await this.connect(options.signal), path, options),
    );
  }

  /** As `get` for many, but gives each result as it comes, and so holds only a few. */
  getEach(paths: Many<Path>, options: GetOptions = {}): AsyncGenerator<Download, void> {
    return inBulk('Download', paths, this.#pace(options), async (path) =>
      download(await this.connect(options.signal), path, options),
    );
  }

  /** Null for a file that is not there. */
  getJson(path: string, options?: BulkOptions): Promise<unknown>;
  getJson(paths: Many<string>, options?: BulkOptions): Promise<unknown[]>;
  async getJson(paths: string | Many<string>, options: BulkOptions = {}): Promise<unknown> {
    if (!isMany(paths)) return (await this.getJson([paths], { ...options, ...QUIET }))[0];
    return inOrder('Download', paths, this.#pace(options), async (path) =>
      fromJson(
        await download(await this.connect(options.signal), path, { signal: options.signal }),
      ),
    );
  }

  async put(path: string, content: Content, options: PutOptions = {}): Promise<void> {
    await this.puts({ path, content }, { ...options, ...QUIET });
  }

  /** Gives the number of files. */
  puts(files: Upload | Many<Upload>, options: PutOptions = {}): Promise<number> {
    return this.#putAll(files, options, (content) => content);
  }

  async putJson(path: string, value: unknown, options: PutOptions = {}): Promise<void> {
    await this.putJsons({ path, content: value }, { ...options, ...QUIET });
  }

  putJsons(
    files: Upload<unknown> | Many<Upload<unknown>>,
    options: PutOptions = {},
  ): Promise<number> {
    return this.#putAll(files, { contentType: 'application/json', ...options }, toJson);
  }

  /** A file that is not there is no error. */
  async delete(paths: string | Many<string>, options: BulkOptions = {}): Promise<void> {
    const { signal } = options;
    const [all, pace] = isMany(paths) ? [paths, this.#pace(options)] : [[paths], { signal }];
    await drain(
      inBulk('Delete', all, pace, async (path) =>
        (await this.connect(signal)).remove(path, signal),
      ),
    );
  }

  exists(path: string, options?: BulkOptions): Promise<boolean>;
  exists(paths: Many<string>, options?: BulkOptions): Promise<Record<string, boolean>>;
  exists(paths: string | Many<string>, options: BulkOptions = {}): Promise<unknown> {
    return this.#ask('Exists', paths, options, (stored) => stored !== undefined);
  }

  /** As it is stored, or null if there is no such file. */
  size(path: string, options?: BulkOptions): Promise<number | null>;
  size(paths: Many<string>, options?: BulkOptions): Promise<Record<string, number | null>>;
  size(paths: string | Many<string>, options: BulkOptions = {}): Promise<unknown> {
    return this.#ask('Size', paths, options, (stored) => stored?.stat.size ?? null);
  }

  head(path: string, options?: BulkOptions): Promise<Head | null>;
  head(paths: Many<string>, options?: BulkOptions): Promise<Record<string, Head | null>>;
  head(paths: string | Many<string>, options: BulkOptions = {}): Promise<unknown> {
    return this.#ask('Head', paths, options, (stored) => (stored ? headOf(stored) : null));
  }

  /** In the store's own order, a page at a time. */
  list(options: ListOptions = {}): AsyncGenerator<string, void> {
    return guardedEach(this.#names(options));
  }

  [Symbol.asyncIterator](): AsyncGenerator<string, void> {
    return this.list();
  }

  /** Gives the number of files. */
  transferTo(destination: CloudFiles | string, options: TransferOptions = {}): Promise<number> {
    return this.#transfer(this, this.#other(destination), options);
  }

  transferFrom(source: CloudFiles | string, options: TransferOptions = {}): Promise<number> {
    return this.#transfer(this.#other(source), this, options);
  }

  [Symbol.asyncDispose](): Promise<void> {
    return Promise.resolve();
  }

  #pace(options: BulkOptions): Pace {
    const { numThreads, progress, parallel } = this.options;
    return {
      ...options,
      numThreads,
      progress: options.progress ?? progress,
      parallel: options.parallel ?? parallel,
    };
  }

  #other(place: CloudFiles | string): CloudFiles {
    const { compositeUploadThreshold } = this.options;
    return typeof place === 'string' ? new CloudFiles(place, { compositeUploadThreshold }) : place;
  }

  async *#names({ prefix = '', flat = false, signal }: ListOptions): AsyncGenerator<string> {
    for await (const { path } of (await this.connect(signal)).list(prefix, flat, signal)) {
      yield path;
    }
  }

  async #ask(
    label: string,
    paths: string | Many<string>,
    options: BulkOptions,
    read: (stored?: Stored) => unknown,
  ): Promise<unknown> {
    const { signal } = options;
    const answer = async (path: string): Promise<unknown> =>
      read(await (await this.connect(signal)).find(path, signal));
    if (!isMany(paths)) return guarded(() => answer(paths));
    const pairs = await inOrder(
      label,
      paths,
      this.#pace(options),
      async (path) => [path, await answer(path)] as const,
    );
    return Object.fromEntries(pairs);
  }

  async #putAll<Data>(
    given: Upload<Data> | Many<Upload<Data>>,
    options: PutOptions,
    contentOf: (data: Data) => Content,
  ): Promise<number> {
    const files = isPair(given) || !isMany(given) ? [given] : given;
    const seen = new Set<string>();
    for (const { path } of Array.isArray(files) ? (files as Upload<Data>[]).map(spelledOut) : []) {
      if (seen.has(path)) {
        throw invalid(`${quote(path)} is there twice, and either write could win.`);
      }
      seen.add(path);
    }
    const { compositeUploadThreshold } = this.options;
    return drain(
      inBulk('Upload', files, this.#pace(options), async (file) => {
        const { path, content, ...own } = spelledOut(file);
        const shelf = await this.connect(options.signal);
        await upload(shelf, path, contentOf(content), {
          ...options,
          ...own,
          compositeUploadThreshold,
        });
      }),
    );
  }

  async #transfer(
    source: CloudFiles,
    target: CloudFiles,
    options: TransferOptions,
  ): Promise<number> {
    const { signal, paths = source.list({ signal }) } = options;
    encodingFor(options.reencode);
    const [from, to] = await guarded(() =>
      Promise.all([source.connect(signal), target.connect(signal)]),
    );
    if (
      !options.paths &&
      to.describe('').startsWith(from.describe('')) &&
      to.describe('') !== from.describe('')
    ) {
      throw invalid(
        `${to.describe('')} is inside the folder that is to be copied, so the copy would never end.`,
      );
    }
    const { compositeUploadThreshold } = target.options;
    let count = 0;
    const moves = inBulk('Transfer', paths, this.#pace(options), (file) =>
      transfer(from, to, file, { ...options, compositeUploadThreshold }),
    );
    for await (const wasThere of moves) count += Number(wasThere);
    return count;
  }
}
