// The narrow floats that JavaScript cannot read or write by itself.
export type FloatDtype = 'float32' | 'float16' | 'bfloat16';

const word = new DataView(new ArrayBuffer(4));

/** The number that a sign, an exponent and a mantissa of these widths stand for, if it is finite. */
function finiteValue(bits: number, exponentBits: number, mantissaBits: number): number {
  const exponent = (bits >> mantissaBits) % 2 ** exponentBits;
  const mantissa = (bits % 2 ** mantissaBits) / 2 ** mantissaBits + Math.min(exponent, 1);
  const sign = bits >> (exponentBits + mantissaBits) ? -1 : 1;
  return sign * mantissa * 2 ** (Math.max(exponent, 1) - 2 ** (exponentBits - 1) + 1);
}

/** By their bits. The format is E4M3, which has no infinities. */
export const FLOAT8_VALUES = Float32Array.from({ length: 256 }, (_, bits) =>
  bits % 128 === 127 ? NaN : finiteValue(bits, 4, 3),
);

function float16Value(bits: number): number {
  const [magnitude, value] = [bits & 0x7fff, finiteValue(bits, 5, 10)];
  if (magnitude < 0x7c00) return value;
  return magnitude === 0x7c00 ? value * Infinity : NaN;
}

let float16Values: Float32Array | undefined;

/** Gives the function that reads the nth value. The bytes need not be aligned. */
export function floatsIn(bytes: Uint8Array, dtype: FloatDtype): (index: number) => number {
  const view = new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
  if (dtype === 'float32') return (index) => view.getFloat32(4 * index, true);
  if (dtype === 'bfloat16') {
    return (index) => {
      word.setInt32(0, view.getUint16(2 * index, true) << 16, true);
      return word.getFloat32(0, true);
    };
  }
  const values = (float16Values ??= Float32Array.from({ length: 2 ** 16 }, (_, bits) =>
    float16Value(bits),
  ));
  return (index) => values[view.getUint16(2 * index, true)] ?? NaN;
}

/** The bits of the float16 nearest to a float32, ties to even. Nothing if that is not finite. */
export function float16Bits(value: number): number | undefined {
  word.setFloat32(0, value);
  const exponent = Math.max(((word.getUint16(0) >> 7) & 0xff) - 127, -14);
  // Adding 2^52 leaves no room for a fraction, so the processor rounds it off.
  const mantissa = Math.abs(value) * (2 ** 24 / (1 << (exponent + 14))) + 2 ** 52 - 2 ** 52;
  const magnitude = ((exponent + 14) << 10) + mantissa;
  return exponent <= 15 && magnitude < 0x7c00
    ? (word.getUint16(0) & 0x8000) | magnitude
    : undefined;
}
