import { resolve } from 'node:path';

import { defined } from '../../core/errors.js';
import { splitKey } from '../../storage/keys.js';
import { type CallOptions, isLocal, localPath, splitPath, unescaped } from '../paths.js';
import { inOrder, isMany } from './bulk.js';
import { CloudFiles } from './cloud-files.js';
import type {
  CloudFilesOptions,
  Content,
  Download,
  FileRange,
  GetOptions,
  Head,
  Many,
  PutOptions,
  TransferOptions,
} from './types.js';

type Range = Omit<FileRange, 'path'>;

/** The folder that a file is in, and its name there. */
export function folderAndName(cloudpath: string): [folder: string, name: string] {
  const { root, key, query } = splitPath(cloudpath);
  const [folder, name] = splitKey(key);
  return [root + folder + query, unescaped(name, cloudpath)];
}

/** One file of any store. */
export class CloudFile {
  /** @internal */
  readonly files: CloudFiles;
  readonly filename: string;

  constructor(
    readonly cloudpath: string,
    options: CloudFilesOptions = {},
  ) {
    const [folder, name] = folderAndName(cloudpath);
    [this.files, this.filename] = [new CloudFiles(folder, options), name];
  }

  /** All of it, or with `start` or `end` a range. Null if it is not there. */
  get({ start, end, ...options }: GetOptions & Range = {}): Promise<Buffer | null> {
    return this.files.get({ path: this.filename, start, end }, options);
  }

  getJson(options?: CallOptions): Promise<unknown> {
    return this.files.getJson(this.filename, options);
  }

  put(content: Content, options?: PutOptions): Promise<void> {
    return this.files.put(this.filename, content, options);
  }

  putJson(value: unknown, options?: PutOptions): Promise<void> {
    return this.files.putJson(this.filename, value, options);
  }

  delete(options?: CallOptions): Promise<void> {
    return this.files.delete(this.filename, options);
  }

  exists(options?: CallOptions): Promise<boolean> {
    return this.files.exists(this.filename, options);
  }

  size(options?: CallOptions): Promise<number | null> {
    return this.files.size(this.filename, options);
  }

  head(options?: CallOptions): Promise<Head | null> {
    return this.files.head(this.filename, options);
  }

  /** To another file's path. */
  async transferTo(
    destination: CloudFile | string,
    options: Omit<TransferOptions, 'paths'> = {},
  ): Promise<void> {
    const target = typeof destination === 'string' ? new CloudFile(destination) : destination;
    const paths = [{ path: this.filename, destPath: target.filename }];
    await this.files.transferTo(target.files, { ...options, paths });
  }

  transferFrom(
    source: CloudFile | string,
    options?: Omit<TransferOptions, 'paths'>,
  ): Promise<void> {
    return (typeof source === 'string' ? new CloudFile(source) : source).transferTo(this, options);
  }
}

type Fetched = Download & { readonly fullpath: string };
type DlOptions = CloudFilesOptions & GetOptions;

/** Gets files by their whole paths, from any number of stores. Each result's `path` is its key. */
export function dl(cloudpath: string | FileRange, options?: DlOptions): Promise<Fetched>;
export function dl(cloudpaths: Many<string | FileRange>, options?: DlOptions): Promise<Fetched[]>;
export async function dl(
  cloudpaths: string | FileRange | Many<string | FileRange>,
  options: DlOptions = {},
): Promise<Fetched | Fetched[]> {
  if (!isMany(cloudpaths)) return defined((await dl([cloudpaths], options))[0]);
  const { raw, raiseErrors, signal, total, progress, ...connection } = options;
  return inOrder(
    'Download',
    cloudpaths,
    { ...connection, signal, total, progress },
    async (file) => {
      const { path: fullpath, ...range } = typeof file === 'string' ? { path: file } : file;
      const { files, filename } = new CloudFile(fullpath, connection);
      const [result] = await files.get([{ ...range, path: filename }], {
        raw,
        raiseErrors,
        signal,
      });
      const path = isLocal(fullpath) ? resolve(localPath(fullpath)) : splitPath(fullpath).key;
      return { ...defined(result), path, fullpath };
    },
  );
}
