// Files that are made out of other files as they are read.
import { mapLimited } from '../core/async.js';
import { indexAt } from '../core/collections.js';
import { sum } from '../core/numbers.js';
import { KiB } from '../core/sizes.js';
import type { PinnedFile } from '../storage/folder.js';
import { pour, ScatterSink } from '../storage/sinks.js';
import type { WeightFile } from './tensor-index.js';

/** A stretch of a file. */
export interface Extent {
  readonly file: WeightFile;
  readonly offset: number;
  readonly bytes: number;
}

/** How much of a source is in memory at once while it is being rearranged. */
export const PIECE_BYTES = 256 * KiB;

export function derivedFrom(file: WeightFile, size: number, read: WeightFile['read']): WeightFile {
  return { address: file.address, version: file.version, source: file.source ?? file, size, read };
}

export function inMemory(bytes: Uint8Array, address: string): PinnedFile {
  const read: PinnedFile['read'] = (offset, targets) => {
    pour(bytes.subarray(offset), new ScatterSink(targets));
    return Promise.resolve();
  };
  return { address, size: bytes.length, version: undefined, head: bytes, read };
}

export function wholeOf(file: WeightFile): Extent {
  return { file, offset: 0, bytes: file.size };
}

/** Reads up to `length` bytes from `start` on, but none past the extent's end. */
export async function readExtent(
  { file, offset, bytes }: Extent,
  start: number,
  length: number,
  signal?: AbortSignal,
): Promise<Buffer> {
  const buffer = Buffer.alloc(Math.max(0, Math.min(length, bytes - start)));
  if (buffer.length > 0) await file.read(offset + start, [buffer], signal);
  return buffer;
}

/** The part of `targets`, taken as one run of bytes, from `start` up to `end`. */
export function sliceTargets(
  targets: readonly Uint8Array[],
  start: number,
  end: number,
): Uint8Array[] {
  let position = 0;
  return targets.flatMap((target) => {
    const part = target.subarray(Math.max(0, start - position), Math.max(0, end - position));
    position += target.length;
    return part.length > 0 ? [part] : [];
  });
}

/** Reads parts that lie one after another, each through `readPart`. */
export function readingParts<Part extends { readonly start: number; readonly dataBytes: number }>(
  parts: readonly Part[],
  readPart: (
    part: Part,
    offset: number,
    targets: Uint8Array[],
    signal?: AbortSignal,
  ) => Promise<void>,
  atOnce = 1,
): WeightFile['read'] {
  return async (offset, targets, signal) => {
    const length = sum(targets, (target) => target.length);
    if (length === 0) return;
    const touched = parts.slice(indexAt(parts, offset), indexAt(parts, offset + length - 1) + 1);
    await mapLimited(touched, atOnce, (part) => {
      const start = part.start - offset;
      return readPart(
        part,
        Math.max(0, -start),
        sliceTargets(targets, start, start + part.dataBytes),
        signal,
      );
    });
  };
}

export function concatenated(origin: WeightFile, extents: readonly Extent[]): WeightFile {
  let size = 0;
  const parts = extents.map((extent) => ({
    ...extent,
    start: (size += extent.bytes) - extent.bytes,
    dataBytes: extent.bytes,
  }));
  return derivedFrom(
    origin,
    size,
    readingParts(parts, ({ file, offset }, within, targets, signal) =>
      file.read(offset + within, targets, signal),
    ),
  );
}

/** A file of `count` units, any run of which `fill` can make. */
export function madeInUnits(
  origin: WeightFile,
  count: number,
  unitBytes: number,
  fill: (first: number, target: Uint8Array, signal?: AbortSignal) => Promise<void>,
): WeightFile {
  return derivedFrom(origin, count * unitBytes, async (offset, targets, signal) => {
    let position = offset;
    for (const target of targets.filter(({ length }) => length > 0)) {
      const [first, skipped] = [Math.floor(position / unitBytes), position % unitBytes];
      const length = Math.ceil((skipped + target.length) / unitBytes) * unitBytes;
      const whole = length === target.length ? target : new Uint8Array(length);
      await fill(first, whole, signal);
      if (whole !== target) target.set(whole.subarray(skipped, skipped + target.length));
      position += target.length;
    }
  });
}
