import type { StoredTensor } from '../formats/tensor-index.js';

/** Everything in the pool starts on a cache line, so no view ever has to be copied to align it. */
export const ALIGNMENT = 64;

/** Consecutive rows of a tensor: the unit that is fetched, kept and computed with. */
export interface Tile {
  readonly tensor: StoredTensor;
  readonly firstRow: number;
  readonly shape: readonly number[];
  /** Its place in the tensor's file. */
  readonly offset: number;
  readonly bytes: number;
}

export function aligned(bytes: number): number {
  return Math.ceil(bytes / ALIGNMENT) * ALIGNMENT;
}

export function rowCount({ shape }: Pick<Tile, 'shape'>): number {
  return shape[0] ?? 1;
}

export function rowBytes(tensor: StoredTensor): number {
  return tensor.bytes / rowCount(tensor);
}

export function wholeTile(tensor: StoredTensor): Tile {
  return { tensor, firstRow: 0, shape: tensor.shape, offset: tensor.offset, bytes: tensor.bytes };
}

export function rowTile(tensor: StoredTensor, firstRow: number, rows: number): Tile {
  const offset = tensor.offset + firstRow * rowBytes(tensor);
  return {
    tensor,
    firstRow,
    shape: [rows, ...tensor.shape.slice(1)],
    offset,
    bytes: rows * rowBytes(tensor),
  };
}

/** As few tiles as fit in `tileBytes` each, of equal size but for the last. */
export function cutIntoTiles(tensor: StoredTensor, tileBytes: number): Tile[] {
  const total = rowCount(tensor);
  const rows = Math.ceil(total / Math.ceil(total / Math.floor(tileBytes / rowBytes(tensor))));
  return Array.from({ length: Math.ceil(total / rows) }, (_, index) =>
    rowTile(tensor, index * rows, Math.min(rows, total - index * rows)),
  );
}
