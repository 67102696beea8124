// `mem://`: files that last as long as the process, and that all of it shares.
import { splitPath } from './keys.js';
import { pour } from './sinks.js';
import {
  type FileEntry,
  type FileStat,
  type GetRequest,
  type ListRequest,
  notFound,
  type Opening,
  type Page,
  type Place,
  type PutRequest,
  type Store,
} from './store.js';

interface MemoryFile {
  readonly bytes: Buffer;
  readonly stat: FileStat;
}

const FILES = new Map<string, MemoryFile>();
let lastVersion = 0;

/* eslint-disable @typescript-eslint/require-await -- a store fails by rejecting */
class MemoryStore implements Store {
  constructor(private readonly prefix: string) {}

  describe(key: string): string {
    return `mem://${this.prefix}${key}`;
  }

  async get(key: string, { range, signal, accept }: GetRequest): Promise<void> {
    // As from any store, nothing arrives before the caller has had its turn.
    await Promise.resolve();
    signal?.throwIfAborted();
    const { bytes, stat } = this.#find(key);
    pour(range ? bytes.subarray(range.offset, range.offset + range.length) : bytes, accept(stat));
  }

  async stat(key: string): Promise<FileStat> {
    return this.#find(key).stat;
  }

  async list({ prefix, shallow }: ListRequest): Promise<Page> {
    const [files, folders]: [FileEntry[], Set<string>] = [[], new Set()];
    const paths = [...FILES.keys()].filter((path) => path.startsWith(this.prefix + prefix));
    for (const key of paths.sort().map((path) => path.slice(this.prefix.length))) {
      const slash = shallow ? key.indexOf('/', prefix.length) : -1;
      const { size, modified } = this.#find(key).stat;
      if (slash < 0) files.push({ key, size, modified });
      else folders.add(key.slice(0, slash + 1));
    }
    return { files, folders: [...folders], next: undefined };
  }

  async put(key: string, bytes: Uint8Array, request: PutRequest): Promise<void> {
    this.#keep(key, Buffer.from(bytes), request);
  }

  async putStream(
    key: string,
    chunks: AsyncIterable<Uint8Array>,
    request: PutRequest,
  ): Promise<void> {
    const copies: Buffer[] = [];
    for await (const chunk of chunks) copies.push(Buffer.from(chunk));
    this.#keep(key, Buffer.concat(copies), request);
  }

  async delete(key: string): Promise<void> {
    FILES.delete(this.prefix + key);
  }

  close(): Promise<void> {
    return Promise.resolve();
  }

  #find(key: string): MemoryFile {
    const file = FILES.get(this.prefix + key);
    if (!file) throw notFound(this.describe(key));
    return file;
  }

  #keep(key: string, bytes: Buffer, request: PutRequest): void {
    const { contentType, contentEncoding, cacheControl } = request;
    const identity = { size: bytes.length, version: String(++lastVersion), modified: new Date() };
    const stat = { ...identity, contentType, contentEncoding, cacheControl };
    FILES.set(this.prefix + key, { bytes, stat });
  }
}

export function openMemory(path: string, { isFile }: Opening): Place {
  const { prefix, fileName } = splitPath(path.replace(/^\//, ''), isFile);
  return { store: new MemoryStore(prefix), fileName };
}
