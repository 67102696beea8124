// The codecs are native modules that block, so they are loaded on first use, in a worker thread.
import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import { MessageChannel } from 'node:worker_threads';

import { messageOf, RexError } from '../core/errors.js';

export const COMPRESSIONS = ['none', 'zstd', 'lz4'] as const;
export type Compression = (typeof COMPRESSIONS)[number];

export interface Codec {
  /** Gives the number of bytes written. `isNoisy`: the input has no repeats worth looking for. */
  compress(input: Uint8Array, output: Uint8Array, isNoisy: boolean): number;
  /** Fills `output` exactly, or throws. */
  decompress(input: Uint8Array, output: Uint8Array): void;
}

/** Room for the compressed form of anything of this size, in either codec. */
export function compressedBound(bytes: number): number {
  return Math.ceil(bytes * 1.11) + 128;
}

function checkLength(found: number, output: Uint8Array): void {
  if (found !== output.length) throw new Error(`it holds ${found} bytes, not ${output.length}`);
}

/** One Zstandard frame. */
async function loadZstd(): Promise<Codec> {
  const { CCtx, CParameter, DCtx } = (await import('zstd-napi/binding.js')).default;
  const [general, entropyOnly, decoder] = [new CCtx(), new CCtx(), new DCtx()];
  // Chance matches between exponents cost more than they save: 0.68 of the size, against 0.66.
  entropyOnly.setParameter(CParameter.compressionLevel, 1);
  entropyOnly.setParameter(CParameter.hashLog, 6);
  entropyOnly.setParameter(CParameter.minMatch, 7);
  return {
    compress: (input, output, isNoisy) =>
      (isNoisy ? entropyOnly : general).compress2(output, input),
    decompress(input, output) {
      checkLength(decoder.decompress(output, input), output);
    },
  };
}

let collector: (() => void) | undefined;

/** Of this thread's small heap, which takes a few milliseconds. Only `rex convert` comes here. */
function collectGarbage(): void {
  if (!collector) setFlagsFromString('--expose-gc');
  (collector ??= runInNewContext('gc') as () => void)();
}

/** One LZ4 block, after its decompressed size in four little-endian bytes. */
async function loadLz4(): Promise<Codec> {
  const { compressSync, uncompressSync } = await import('lz4-napi');
  const asBuffer = (bytes: Uint8Array): Buffer =>
    Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length);
  // The library returns buffers of its own, which would pile up by the hundred megabytes before
  // the garbage collector came for them.
  const { port1: nowhere } = new MessageChannel();
  nowhere.close();
  return {
    compress(input, output) {
      collectGarbage();
      return compressSync(asBuffer(input)).copy(output);
    },
    decompress(input, output) {
      // Checked first, because the library allocates whatever the block claims.
      checkLength(asBuffer(input).readUInt32LE(), output);
      const result = uncompressSync(asBuffer(input));
      checkLength(result.length, output);
      output.set(result);
      // Sent to a closed port, it is freed at once. The compressor's results cannot be sent.
      nowhere.postMessage(null, [result.buffer as ArrayBuffer]);
    },
  };
}

const loaded: Partial<Record<Compression, Codec>> = {};

export async function loadCodec(name: Exclude<Compression, 'none'>): Promise<Codec> {
  try {
    return (loaded[name] ??= await (name === 'zstd' ? loadZstd() : loadLz4()));
  } catch (error) {
    const reason = messageOf(error).split('\n', 1).join();
    throw new RexError(
      'REX_SETUP',
      `${name}-napi cannot be loaded (${reason}). Run \`npm rebuild ${name}-napi\`.`,
    );
  }
}
