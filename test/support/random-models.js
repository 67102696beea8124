// Decoders of any shape, with seeded random weights, written without any of Rex's code.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';

import fc from 'fast-check';

import { scratchFolder } from './cleanup.js';
import { seededRandom } from './properties.js';

export const anyModel = fc.record({
  type: fc.constantFrom('llama', 'mistral', 'qwen3', 'mixtral'),
  layers: fc.integer({ min: 1, max: 4 }),
  width: fc.oneof(fc.integer({ min: 3, max: 70 }), fc.constantFrom(32, 64, 96)),
  inner: fc.oneof(fc.integer({ min: 1, max: 200 }), fc.constantFrom(32, 128)),
  vocabulary: fc.integer({ min: 10, max: 400 }),
  kvHeads: fc.integer({ min: 1, max: 2 }),
  headsInGroup: fc.integer({ min: 1, max: 3 }),
  headSize: fc.constantFrom(2, 6, 16),
  experts: fc.integer({ min: 2, max: 7 }),
  isTied: fc.boolean(),
  dtype: fc.constantFrom('F32', 'BF16'),
  shards: fc.integer({ min: 1, max: 3 }),
  seed: fc.nat(),
});

function shapesOf({
  type,
  layers,
  width,
  inner,
  vocabulary,
  kvHeads,
  headsInGroup,
  headSize,
  experts,
  isTied,
}) {
  const [keys, queries] = [kvHeads * headSize, kvHeads * headsInGroup * headSize];
  const mlp = (prefix, gate, up, down) => ({
    [prefix + gate]: [inner, width],
    [prefix + up]: [inner, width],
    [prefix + down]: [width, inner],
  });
  const layer = {
    input_layernorm: [width],
    post_attention_layernorm: [width],
    'self_attn.q_proj': [queries, width],
    'self_attn.k_proj': [keys, width],
    'self_attn.v_proj': [keys, width],
    'self_attn.o_proj': [width, queries],
    ...(type === 'qwen3' && { 'self_attn.q_norm': [headSize], 'self_attn.k_norm': [headSize] }),
  };
  if (type === 'mixtral') {
    layer['block_sparse_moe.gate'] = [experts, width];
    for (let n = 0; n < experts; n++) {
      Object.assign(layer, mlp(`block_sparse_moe.experts.${n}.`, 'w1', 'w3', 'w2'));
    }
  } else Object.assign(layer, mlp('mlp.', 'gate_proj', 'up_proj', 'down_proj'));

  const shapes = { 'model.embed_tokens': [vocabulary, width], 'model.norm': [width] };
  if (!isTied) shapes.lm_head = [vocabulary, width];
  for (let n = 0; n < layers; n++) {
    for (const [name, shape] of Object.entries(layer)) shapes[`model.layers.${n}.${name}`] = shape;
  }
  return Object.entries(shapes).map(([name, shape]) => ({ name: `${name}.weight`, shape }));
}

function safetensorsOf(tensors, dtype, random) {
  let end = 0;
  const header = {};
  const parts = tensors.map(({ name, shape: [rows, columns], shape }) => {
    const value = () => (columns ? (4 * (random() - 0.5)) / Math.sqrt(columns) : 0.5 + random());
    const floats = Float32Array.from({ length: rows * (columns ?? 1) }, value);
    const stored =
      dtype === 'F32' ? floats : new Uint16Array(floats.buffer).filter((_, at) => at % 2);
    header[name] = { dtype, shape, data_offsets: [end, (end += stored.byteLength)] };
    return Buffer.from(stored.buffer);
  });
  const json = Buffer.from(JSON.stringify(header));
  return Buffer.concat([
    Buffer.from(BigUint64Array.of(BigInt(json.length)).buffer),
    json,
    ...parts,
  ]);
}

/** Gives its folder. Tensors lie in any order, in any shard, and need not be aligned. */
export function writeModel(model) {
  const [folder, random] = [scratchFolder(), seededRandom(model.seed)];
  const tensors = shapesOf(model)
    .map((tensor) => ({
      ...tensor,
      place: random(),
      file: `${Math.floor(random() * model.shards)}.safetensors`,
    }))
    .sort((a, b) => a.place - b.place);
  for (const file of new Set(tensors.map(({ file }) => file))) {
    writeFileSync(
      join(folder, file),
      safetensorsOf(
        tensors.filter((tensor) => tensor.file === file),
        model.dtype,
        random,
      ),
    );
  }
  const files = {
    'model.safetensors.index.json': {
      weight_map: Object.fromEntries(tensors.map(({ name, file }) => [name, file])),
    },
    'config.json': {
      model_type: model.type,
      num_hidden_layers: model.layers,
      hidden_size: model.width,
      intermediate_size: model.inner,
      vocab_size: model.vocabulary,
      num_key_value_heads: model.kvHeads,
      num_attention_heads: model.kvHeads * model.headsInGroup,
      head_dim: model.headSize,
      tie_word_embeddings: model.isTied,
      max_position_embeddings: 128,
      eos_token_id: [],
      ...(model.type === 'mistral' && { sliding_window: 3 }),
      ...(model.type === 'mixtral' && { num_local_experts: model.experts, num_experts_per_tok: 2 }),
    },
  };
  for (const [name, json] of Object.entries(files)) {
    writeFileSync(join(folder, name), JSON.stringify(json));
  }
  return folder;
}
