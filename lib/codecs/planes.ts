// Floats compress only in their exponents. Rotating each left by one bit brings the exponent to the
// top byte, and storing each byte position as a plane of its own keeps it apart from the noise.

/** A run of elements of `width` bytes. One of width 1 is left as it is. */
export interface Segment {
  readonly bytes: number;
  readonly width: number;
}

type Rearrange = (from: Uint8Array, to: Uint8Array, segments: readonly Segment[]) => void;

function split(from: Uint8Array, to: Uint8Array, width: number): void {
  const count = from.length / width;
  for (let byte = 0; byte < width; byte++) {
    const below = (byte + width - 1) % width;
    for (let i = 0, at = 0, out = byte * count; i < count; i++, at += width) {
      to[out + i] = ((from[at + byte] ?? 0) << 1) | ((from[at + below] ?? 0) >> 7);
    }
  }
}

/** Most weights are of two bytes, and every pass merges them, so they go four at a time. */
function mergeHalves(from: Uint8Array, to: Uint8Array, count: number): void {
  const [planes, halves] = [
    new DataView(from.buffer, from.byteOffset),
    new DataView(to.buffer, to.byteOffset),
  ];
  for (let i = 0; i < count; i += 4) {
    const [low, high] = [planes.getInt32(i, true), planes.getInt32(count + i, true)];
    const first = ((low >>> 1) & 0x7f7f7f7f) | ((high << 7) & 0x80808080);
    const second = ((high >>> 1) & 0x7f7f7f7f) | ((low << 7) & 0x80808080);
    const even = (first & 0x00ff00ff) | ((second & 0x00ff00ff) << 8);
    const odd = ((first >>> 8) & 0x00ff00ff) | (second & 0xff00ff00);
    halves.setInt32(2 * i, (even & 0xffff) | (odd << 16), true);
    halves.setInt32(2 * i + 4, (even >>> 16) | (odd & 0xffff0000), true);
  }
}

function merge(from: Uint8Array, to: Uint8Array, width: number): void {
  const count = from.length / width;
  if (width === 2 && count % 4 === 0) {
    mergeHalves(from, to, count);
    return;
  }
  for (let byte = 0; byte < width; byte++) {
    const [own, above] = [byte * count, ((byte + 1) % width) * count];
    for (let i = 0, at = byte; i < count; i++, at += width) {
      to[at] = ((from[own + i] ?? 0) >> 1) | ((from[above + i] ?? 0) << 7);
    }
  }
}

function forSegments(transform: typeof split): Rearrange {
  return (from, to, segments) => {
    let start = 0;
    for (const { bytes, width } of segments) {
      const source = from.subarray(start, start + bytes);
      if (width === 1) to.set(source, start);
      else transform(source, to.subarray(start), width);
      start += bytes;
    }
  };
}

export const splitPlanes = forSegments(split);
export const mergePlanes = forSegments(merge);
