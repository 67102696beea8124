// What a writer writes to. Nothing shows at the destination until it is committed.
import { createReadStream } from 'node:fs';
import { mkdir, open } from 'node:fs/promises';
import { dirname } from 'node:path';
import { PassThrough } from 'node:stream';

import { anySignal, Deferred } from '../../core/async.js';
import { MiB } from '../../core/sizes.js';
import { unlessNotFound } from '../../storage/store.js';
import type { Place } from '../places.js';
import { temporaryFile } from './sources.js';

export interface Target {
  readonly canSeek: boolean;
  /** Where writing starts. */
  readonly start: number;
  write(bytes: Buffer, offset: number): Promise<void>;
  commit(): Promise<void>;
  /** Removes what is left, whether it was committed or not. */
  release(): Promise<void>;
}

/** Sends parts as they fill. */
export function streamingTarget({ folder, key }: Place, signal: AbortSignal | undefined): Target {
  const [pipe, ending] = [new PassThrough(), new AbortController()];
  const either = anySignal(signal, ending.signal);
  const upload = folder.write(key, pipe, { signal: either.signal });
  let taking = new Deferred();
  let failure: { readonly error: unknown } | undefined;
  const settled = upload.catch((error: unknown) => {
    failure = { error };
    taking.resolve();
  });
  return {
    canSeek: false,
    start: 0,
    async write(bytes) {
      const { resolve, promise } = (taking = new Deferred());
      // A write that the pipe fails is one whose upload is about to.
      if (!failure) {
        pipe.write(bytes, (error) => {
          if (!error) resolve();
        });
      }
      if (!failure) await promise;
      if (failure) throw failure.error;
    },
    commit() {
      pipe.end();
      return upload;
    },
    async release() {
      ending.abort();
      await settled;
      either[Symbol.dispose]();
    },
  };
}

/** Collects everything in a temporary file, and then has `send` take it. */
async function spooled(
  send: (content: AsyncIterable<Uint8Array>, size: number) => Promise<void>,
  before: AsyncIterable<Uint8Array> | readonly Uint8Array[] = [],
): Promise<Target> {
  const { path, remove } = await temporaryFile();
  const file = await open(path, 'wx');
  const release = (): Promise<void> => file.close().finally(remove);
  try {
    for await (const chunk of before) await file.writeFile(chunk);
  } catch (error) {
    await release();
    throw error;
  }
  return {
    canSeek: true,
    start: (await file.stat()).size,
    async write(bytes, offset) {
      for (let done = 0; done < bytes.length;) {
        done += (await file.write(bytes, done, bytes.length - done, offset + done)).bytesWritten;
      }
    },
    async commit() {
      const content = createReadStream(path, { highWaterMark: MiB });
      await send(content, (await file.stat()).size).finally(() => content.destroy());
    },
    release,
  };
}

export function replacingTarget({ folder, key }: Place, signal?: AbortSignal): Promise<Target> {
  return spooled((content, size) => folder.write(key, content, { size, signal }));
}

/** A store cannot add to a file, so the old content is downloaded and sent again. */
export async function appendingTarget(
  { folder, key }: Place,
  signal?: AbortSignal,
): Promise<Target> {
  const old = await unlessNotFound(folder.stat(key, signal));
  const { contentType, contentEncoding, cacheControl } = old ?? {};
  const options = { contentType, contentEncoding, cacheControl, signal };
  const target = await spooled(
    (content, size) => folder.write(key, content, { ...options, size }),
    old && folder.readStream(key, { signal }),
  );
  return { ...target, canSeek: false };
}

/** In place, since the file may be a large log. A failure cuts it back to what it was. */
export async function locallyAppendingTarget(path: string, start: number): Promise<Target> {
  const target = await spooled(async (content) => {
    await mkdir(dirname(path), { recursive: true });
    await using file = await open(path, 'a');
    const { size } = await file.stat();
    try {
      for await (const chunk of content) await file.appendFile(chunk);
    } catch (error) {
      await file.truncate(size);
      throw error;
    }
  });
  return {
    ...target,
    canSeek: false,
    start,
    write: (bytes, offset) => target.write(bytes, offset - start),
  };
}
