// The codecs are native modules that block, so they are loaded on first use, in a worker thread.

export const COMPRESSIONS = ['none', 'zstd', 'lz4'] as const;
export type Compression = (typeof COMPRESSIONS)[number];

export interface Codec {
  /** Writes one frame, and gives its size. `isNoisy`: the input has no repeats worth looking for. */
  compress(input: Uint8Array, output: Uint8Array, isNoisy: boolean): number;
  /** Fills `output` exactly, or throws. */
  decompress(input: Uint8Array, output: Uint8Array): void;
  /** The same for a bare block after four spare bytes, in a codec that has such blocks. */
  decompressBlock?(prefixed: Uint8Array, output: Uint8Array): void;
}

/** Room for the compressed form of anything of this size, in either codec. */
export function compressedBound(bytes: number): number {
  return Math.ceil(bytes * 1.01) + 128;
}

export function loadCodec(name: Exclude<Compression, 'none'>): Promise<Codec> {
  return name === 'zstd' ? import('./zstd.js') : import('./lz4.js');
}
