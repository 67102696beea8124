// Writes the reference model's shape, filled with seeded random blocks: quantized-model.js FORMAT PATH
// @ts-check
import { createCipheriv } from 'node:crypto';
import { writeFile } from 'node:fs/promises';

import { encodeGguf } from '../../test/support/gguf.js';

const [VOCABULARY, WIDTH, MLP_WIDTH, LAYERS, HEADS, KV_HEADS] = [128_256, 2048, 8192, 16, 32, 8];

/** @typedef {{ type: number, size: number, bytes: number, scales: number[] }} Format */

/**
 * Each block starts with `scales`, in float16, which keep its weights near zero and of a usual size.
 * @type {Record<string, Format>}
 */
const FORMATS = {
  Q8_0: { type: 8, size: 32, bytes: 34, scales: [0x0c00] },
  Q4_0: { type: 2, size: 32, bytes: 18, scales: [0x1c00] },
  Q4_K: { type: 12, size: 256, bytes: 144, scales: [0x0400, 0x0f80] },
};

/** @param {Format} format */
function tensorsOf({ type, size, bytes: blockBytes, scales }) {
  const random = createCipheriv('aes-128-ctr', Buffer.alloc(16), Buffer.alloc(16));
  /** @type {(name: string, ...shape: [number, number]) => object} */
  const matrix = (name, ...shape) => {
    const bytes = random.update(Buffer.alloc(((shape[0] * shape[1]) / size) * blockBytes));
    for (let start = 0; start < bytes.length; start += blockBytes) {
      // A random sign, so that codes whose mean is not zero give weights whose mean is.
      const sign = (bytes.readUInt8(start) & 1) << 15;
      for (const [n, scale] of scales.entries()) bytes.writeUInt16LE(sign | scale, start + 2 * n);
    }
    return { name: `${name}.weight`, type, shape, bytes };
  };
  const ones = Buffer.from(new Float32Array(WIDTH).fill(1).buffer);
  /** @param {string} name */
  const norm = (name) => ({ name: `${name}.weight`, type: 0, shape: [WIDTH], bytes: ones });
  const kvWidth = (WIDTH / HEADS) * KV_HEADS;
  const layers = Array.from({ length: LAYERS }, (_, layer) => [
    norm(`blk.${layer}.attn_norm`),
    matrix(`blk.${layer}.attn_q`, WIDTH, WIDTH),
    matrix(`blk.${layer}.attn_k`, kvWidth, WIDTH),
    matrix(`blk.${layer}.attn_v`, kvWidth, WIDTH),
    matrix(`blk.${layer}.attn_output`, WIDTH, WIDTH),
    norm(`blk.${layer}.ffn_norm`),
    matrix(`blk.${layer}.ffn_gate`, MLP_WIDTH, WIDTH),
    matrix(`blk.${layer}.ffn_up`, MLP_WIDTH, WIDTH),
    matrix(`blk.${layer}.ffn_down`, WIDTH, MLP_WIDTH),
  ]);
  return [matrix('token_embd', VOCABULARY, WIDTH), ...layers.flat(), norm('output_norm')];
}

/**
 * @param {string} path
 * @param {Format} format
 */
function writeModel(path, format) {
  /** @param {number} value */
  const byte = (value) => `<0x${value.toString(16).toUpperCase().padStart(2, '0')}>`;
  /** @type {(_: unknown, id: number) => string} */
  const token = (_, id) => ['<unk>', '<s>', '</s>'][id] ?? (id < 259 ? byte(id - 3) : `▁w${id}`);
  const metadata = {
    'general.architecture': 'llama',
    'llama.block_count': LAYERS,
    'llama.context_length': 256,
    'llama.embedding_length': WIDTH,
    'llama.feed_forward_length': MLP_WIDTH,
    'llama.attention.head_count': HEADS,
    'llama.attention.head_count_kv': KV_HEADS,
    'llama.attention.layer_norm_rms_epsilon': 1e-5,
    'tokenizer.ggml.model': 'llama',
    'tokenizer.ggml.tokens': Array.from({ length: VOCABULARY }, token),
    'tokenizer.ggml.scores': new Float32Array(VOCABULARY),
    'tokenizer.ggml.token_type': Int32Array.from({ length: VOCABULARY }, (_, id) =>
      id < 3 ? 3 : id < 259 ? 6 : 1,
    ),
  };
  // Or the kernel would be writing it out during the measurement.
  return writeFile(path, encodeGguf(metadata, tensorsOf(format)), { flush: true });
}

const [name = '', path = ''] = process.argv.slice(2);
const format = FORMATS[name];
if (!format) throw new Error(`${name} is not one of ${Object.keys(FORMATS).join(', ')}.`);
await writeModel(path, format);
console.log('{}');
