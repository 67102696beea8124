// What a worker thread does to a chunk. It works in shared memory: the chunk's own slot, and one
// spare buffer of the same size.
import { createHash } from 'node:crypto';

import { sum } from '../core/numbers.js';
import { type Compression, loadCodec } from './compression.js';
import { mergePlanes, type Segment, splitPlanes } from './planes.js';
import { quantize } from './quantize.js';

/** A safetensors file of `decodedBytes`. If it is compressed, its floats are in planes. */
export interface RexEncoding {
  readonly kind: 'rex';
  readonly compression: Compression;
  readonly decodedBytes: number;
  readonly segments: readonly Segment[];
}

/** The Python rex-framework's: bare bytes, which follow a six-byte header if they are compressed. */
export interface OriginalEncoding {
  readonly kind: 'original';
  readonly compression: Compression;
  readonly rawBytes: number;
  readonly quantization?:
    { readonly bits: number; readonly scale: number; readonly count: number } | undefined;
}

export type Encoding = RexEncoding | OriginalEncoding;

export interface DecodeTask {
  readonly slot: Uint8Array;
  readonly size: number;
  readonly sha256: string | undefined;
  readonly encoding: Encoding;
}

export interface EncodeTask {
  readonly slot: Uint8Array;
  readonly encoding: RexEncoding;
}

const ORIGINAL_MAGIC = { zstd: 'ZS', lz4: 'L4' };
const ORIGINAL_HEADER_BYTES = 6;

export function sha256Of(bytes: Uint8Array): string {
  return createHash('sha256').update(bytes).digest('hex');
}

function dataStartOf({ decodedBytes, segments }: RexEncoding): number {
  return decodedBytes - sum(segments, ({ bytes }) => bytes);
}

async function decodeRex(
  stored: Uint8Array,
  slot: Uint8Array,
  spare: Uint8Array,
  encoding: RexEncoding,
): Promise<number> {
  const { compression, decodedBytes, segments } = encoding;
  const file = compression === 'none' ? stored : spare.subarray(0, decodedBytes);
  if (compression !== 'none') (await loadCodec(compression)).decompress(stored, file);
  const dataStart = dataStartOf(encoding);
  if (new DataView(file.buffer, file.byteOffset).getBigUint64(0, true) !== BigInt(dataStart - 8)) {
    throw new Error('its header is not of the length that the manifest implies');
  }
  if (compression === 'none') return dataStart;
  mergePlanes(file.subarray(dataStart), slot, segments);
  return 0;
}

/** Integers of 8, 4 or 2 bits, lowest bits first, become float32. */
function dequantize(
  raw: Uint8Array,
  slot: Uint8Array,
  { bits, scale, count }: NonNullable<OriginalEncoding['quantization']>,
): void {
  const values = new Float32Array(slot.buffer, slot.byteOffset, count);
  const [half, step] = [2 ** (bits - 1), Math.fround(scale)];
  for (let i = 0; i < count; i++) {
    const code = ((raw[Math.floor((i * bits) / 8)] ?? 0) >> ((i * bits) % 8)) & (2 * half - 1);
    // Bytes are in two's complement; narrower codes count up from the lowest value.
    values[i] = ((bits === 8 ? code ^ half : code) - half) * step;
  }
}

async function decodeOriginal(
  stored: Uint8Array,
  slot: Uint8Array,
  spare: Uint8Array,
  encoding: OriginalEncoding,
): Promise<number> {
  const { compression, rawBytes, quantization } = encoding;
  if (compression === 'none' && !quantization) return 0;
  const raw = spare.subarray(0, rawBytes);
  if (compression === 'none') {
    raw.set(stored);
  } else {
    const header = Buffer.from(stored.buffer, stored.byteOffset, ORIGINAL_HEADER_BYTES);
    if (
      header.toString('latin1', 0, 2) !== ORIGINAL_MAGIC[compression] ||
      header.readUInt32BE(2) !== rawBytes
    ) {
      throw new Error(`its header is not that of ${rawBytes} bytes in ${compression}`);
    }
    const codec = await loadCodec(compression);
    if (codec.decompressBlock) {
      codec.decompressBlock(stored.subarray(ORIGINAL_HEADER_BYTES - 4), raw);
    } else codec.decompress(stored.subarray(ORIGINAL_HEADER_BYTES), raw);
  }
  if (quantization) dequantize(raw, slot, quantization);
  else slot.set(raw);
  return 0;
}

export const TASKS = {
  quantize,

  /** Checks and decodes the stored bytes in the slot. Gives the place of the tensors' bytes in it. */
  decode({ slot, size, sha256, encoding }: DecodeTask, spare: Uint8Array): Promise<number> {
    const stored = slot.subarray(0, size);
    if (sha256 !== undefined && sha256Of(stored) !== sha256) {
      throw new Error('its SHA-256 is not the one in the manifest');
    }
    return encoding.kind === 'rex'
      ? decodeRex(stored, slot, spare, encoding)
      : decodeOriginal(stored, slot, spare, encoding);
  },

  /** Replaces the safetensors file in the slot with what is to be stored. */
  async encode(
    { slot, encoding }: EncodeTask,
    spare: Uint8Array,
  ): Promise<{ size: number; sha256: string }> {
    const { compression, decodedBytes, segments } = encoding;
    let size = decodedBytes;
    if (compression !== 'none') {
      splitPlanes(slot, spare, [{ bytes: dataStartOf(encoding), width: 1 }, ...segments]);
      const isNoisy =
        2 * sum(segments, ({ bytes, width }) => (width > 1 ? bytes : 0)) > decodedBytes;
      size = (await loadCodec(compression)).compress(
        spare.subarray(0, decodedBytes),
        slot,
        isNoisy,
      );
    }
    return { size, sha256: sha256Of(slot.subarray(0, size)) };
  },
};
