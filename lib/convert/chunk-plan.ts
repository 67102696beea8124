// Cuts a model into chunks, each of them a safetensors file of at most the chunk size.
import type { RexEncoding } from '../codecs/chunk-tasks.js';
import type { Compression } from '../codecs/compression.js';
import { clamp, sum } from '../core/numbers.js';
import { KiB, MiB } from '../core/sizes.js';
import { byteSize } from '../core/tensor.js';
import { planeCount } from '../formats/manifest/rex-manifest.js';
import { encodeHeader, type HeaderEntry } from '../formats/safetensors.js';
import type { StoredTensor, TensorIndex } from '../formats/tensor-index.js';
import { type Graph, isWeight, referencesOf } from '../graph/graph.js';

/** A tensor, some of its rows, or, if even one row is too long, some of its elements. */
export interface Piece extends HeaderEntry {
  readonly tensor: StoredTensor;
  /** Within the tensor. */
  readonly start: number;
  readonly bytes: number;
}

export interface PlannedChunk {
  readonly header: Uint8Array;
  readonly pieces: readonly Piece[];
  readonly encoding: RexEncoding;
}

export interface Placement {
  readonly tensor: StoredTensor;
  /** Set if only lookups read it. */
  readonly isTable: boolean;
}

// A lookup has to fetch the whole chunk that its row is in.
const MOST_TABLE_CHUNK_BYTES = 256 * KiB;
const HEADER_OVERHEAD_BYTES = 40;
const ENTRY_OVERHEAD_BYTES = 130;

/** Small enough that several fit in 40% of the model, with room to spare. */
export function defaultChunkBytes(modelBytes: number): number {
  return clamp(2 ** Math.floor(Math.log2(modelBytes / 32)), 2 * KiB, 4 * MiB);
}

/** In the order in which a pass first reads them; what it never reads comes last. */
export function inExecutionOrder(tensors: TensorIndex, graph: Graph | undefined): Placement[] {
  const [lookedUp, read] = [new Set<StoredTensor>(), new Set<StoredTensor>()];
  for (const call of graph?.calls ?? []) {
    for (const { name } of referencesOf(call).filter(isWeight)) {
      const tensor = tensors.get(name);
      if (tensor) (call.op === 'aten::embedding' ? lookedUp : read).add(tensor);
    }
  }
  const tables = new Set([...lookedUp].filter((tensor) => !read.has(tensor)));
  return [...new Set([...tables, ...read, ...tensors.values()])].map((tensor) => ({
    tensor,
    isTable: tables.has(tensor),
  }));
}

/** The longest piece from `start` on that fits in `room`, if any does. */
function cutPiece(
  tensor: StoredTensor,
  start: number,
  room: number,
  byRows: boolean,
): Piece | undefined {
  const { name, dtype, shape } = tensor;
  if (start === 0 && tensor.bytes <= room) {
    return { tensor, name, dtype, shape, start, bytes: tensor.bytes };
  }
  const inner = byRows ? shape.slice(1) : [];
  const unit = byteSize(dtype, inner);
  const [first, count] = [start / unit, Math.floor(Math.min(room, tensor.bytes - start) / unit)];
  if (count < 1) return undefined;
  const label = `${name}${byRows ? '' : '.flat'}[${first}:${first + count}]`;
  return { tensor, name: label, dtype, shape: [count, ...inner], start, bytes: count * unit };
}

function describeChunk(pieces: readonly Piece[], compression: Compression): PlannedChunk {
  const inPlanes = (piece: Piece): boolean => compression !== 'none' && planeCount(piece.dtype) > 1;
  // Planes are declared as the bytes that they are, so that no reader can take them for floats.
  const entries = pieces.map((piece): HeaderEntry =>
    inPlanes(piece)
      ? { name: piece.name, dtype: 'uint8', shape: [planeCount(piece.dtype), ...piece.shape] }
      : piece,
  );
  const dtypes = pieces.filter(inPlanes).map(({ name, dtype }) => [name, dtype] as const);
  const header = encodeHeader(entries, dtypes.length > 0 ? Object.fromEntries(dtypes) : undefined);
  const segments = pieces.map(({ bytes, dtype }) => ({ bytes, width: planeCount(dtype) }));
  const decodedBytes = header.length + sum(pieces, ({ bytes }) => bytes);
  return { header, pieces, encoding: { kind: 'rex', compression, decodedBytes, segments } };
}

export function planChunks(
  placements: readonly Placement[],
  chunkBytes: number,
  compression: Compression,
): PlannedChunk[] {
  const chunks: PlannedChunk[] = [];
  let pieces: Piece[] = [];
  let [dataBytes, headerBytes] = [0, HEADER_OVERHEAD_BYTES];
  const endChunk = (): void => {
    if (pieces.length > 0) chunks.push(describeChunk(pieces, compression));
    [pieces, dataBytes, headerBytes] = [[], 0, HEADER_OVERHEAD_BYTES];
  };

  for (const { tensor, isTable } of placements) {
    const itemBytes = byteSize(tensor.dtype, []);
    const limit = isTable ? Math.min(chunkBytes, MOST_TABLE_CHUNK_BYTES) : chunkBytes;
    const entryBytes =
      ENTRY_OVERHEAD_BYTES + 2 * Buffer.byteLength(JSON.stringify([tensor.name, tensor.shape]));
    const byRows =
      byteSize(tensor.dtype, tensor.shape.slice(1)) <= limit - HEADER_OVERHEAD_BYTES - entryBytes;
    // Some safetensors readers need every tensor aligned.
    if (isTable || dataBytes % itemBytes !== 0) endChunk();
    for (let start = 0; start < tensor.bytes;) {
      const room = limit - headerBytes - entryBytes - dataBytes;
      const piece = cutPiece(
        tensor,
        start,
        pieces.length === 0 ? Math.max(room, itemBytes) : room,
        byRows,
      );
      if (piece) {
        pieces.push(piece);
        [start, dataBytes, headerBytes] = [
          start + piece.bytes,
          dataBytes + piece.bytes,
          headerBytes + entryBytes,
        ];
      }
      if (start < tensor.bytes) endChunk();
    }
    if (isTable) endChunk();
  }
  endChunk();
  return chunks;
}
