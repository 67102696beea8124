// Floats become GGUF's blocks, bit for bit as the gguf package makes them: each step is in float32.
import { byteSize, unitOf } from '../core/tensor.js';
import { float16Bits, type FloatDtype, floatsIn } from './floats.js';

export const QUANTIZATIONS = ['q8_0', 'q4_0'] as const;
export type Quantization = (typeof QUANTIZATIONS)[number];

export interface QuantizeTask {
  readonly slot: Uint8Array;
  readonly blocks: number;
  readonly from: FloatDtype;
  readonly to: Quantization;
}

const SIZE = 32;
const { fround } = Math;

const inverseOf = (scale: number): number => (scale === 0 ? 0 : fround(1 / scale));

/** Each writes a block's codes at `at`, and gives its scale. `peak` is the value farthest from zero. */
const ENCODERS = {
  q8_0(values: Float32Array, peak: number, target: Uint8Array, at: number): number {
    const scale = fround(Math.abs(peak) / 127);
    const inverse = inverseOf(scale);
    for (let n = 0; n < SIZE; n++) {
      const scaled = fround((values[n] ?? 0) * inverse);
      // Halves round away from zero, as the store drops the fraction.
      target[at + n] = scaled + Number(scaled > 0) - 0.5;
    }
    return scale;
  },

  q4_0(values: Float32Array, peak: number, target: Uint8Array, at: number): number {
    const scale = fround(peak / -8);
    const inverse = inverseOf(scale);
    for (let n = 0; n < SIZE / 2; n++) {
      const low = fround(fround((values[n] ?? 0) * inverse) + 8.5) | 0;
      const high = fround(fround((values[n + SIZE / 2] ?? 0) * inverse) + 8.5) | 0;
      target[at + n] = Math.min(low, 15) | (Math.min(high, 15) << 4);
    }
    return scale;
  },
};

/** Replaces the floats at the start of the slot with their blocks. */
export function quantize({ slot, blocks, from, to }: QuantizeTask): void {
  const valueAt = floatsIn(slot.subarray(0, byteSize(from, [blocks, SIZE])), from);
  const { bytes } = unitOf(to);
  const values = new Float32Array(SIZE);
  for (let block = 0; block < blocks; block++) {
    let peak = valueAt(block * SIZE);
    for (let n = 0; n < SIZE; n++) {
      const value = (values[n] = valueAt(block * SIZE + n));
      if (Math.abs(value) > Math.abs(peak) || Number.isNaN(value)) peak = value;
    }
    const scale = float16Bits(ENCODERS[to](values, peak, slot, block * bytes + 2));
    if (scale === undefined) throw new Error(`it holds the value ${peak}`);
    slot[block * bytes] = scale;
    slot[block * bytes + 1] = scale >> 8;
  }
}
