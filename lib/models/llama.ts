import type { Fields } from '../core/fields.js';
import { GraphBuilder } from '../graph/builder.js';
import type { Value } from '../graph/graph.js';
import {
  type Activation,
  arange,
  attend,
  causalMask,
  dense,
  readActivation,
  readLayerCount,
  rmsNorm,
  splitHeads,
} from './blocks.js';
import type { Model, ModelSource } from './model.js';
import { readRope, type Rope, rotary } from './rope.js';

interface LlamaConfig {
  readonly vocabulary: number;
  readonly width: number;
  readonly mlpWidth: number;
  readonly layers: number;
  readonly heads: number;
  readonly kvHeads: number;
  readonly headSize: number;
  readonly epsilon: number;
  readonly attentionBias: boolean;
  readonly mlpBias: boolean;
  readonly isTied: boolean;
  readonly activation: Activation;
  readonly rope: Rope;
}

/** What all the layers of one pass share. */
interface Context {
  readonly mask: Value;
  readonly rotate: (x: Value) => Value;
  /** Adds this pass's keys or values to the KV cache, and gives all of them so far. */
  readonly remember: (x: Value) => Value;
}

function readConfig(config: Fields): LlamaConfig {
  for (const key of ['sliding_window', 'attention_chunk_size', 'per_layer_config']) {
    config.refuseUnless(key);
  }
  config.refuseUnless('is_causal', true);
  const width = config.size('hidden_size');
  const heads = config.size('num_attention_heads');
  const kvHeads = config.size('num_key_value_heads', heads);
  if (heads % kvHeads !== 0) throw config.invalid('num_key_value_heads', `a divisor of ${heads}`);
  const headSize = config.size('head_dim', Math.floor(width / heads));
  return {
    vocabulary: config.size('vocab_size'),
    width,
    mlpWidth: config.size('intermediate_size'),
    layers: readLayerCount(config),
    heads,
    kvHeads,
    headSize,
    epsilon: config.number('rms_norm_eps', 1e-6),
    attentionBias: config.boolean('attention_bias', false),
    mlpBias: config.boolean('mlp_bias', false),
    isTied: config.boolean('tie_word_embeddings', false),
    activation: readActivation(config, 'silu'),
    rope: readRope(config, headSize),
  };
}

function attention(
  g: GraphBuilder,
  c: LlamaConfig,
  x: Value,
  name: string,
  context: Context,
): Value {
  const { mask, rotate, remember } = context;
  const project = (part: string, heads: number): Value =>
    splitHeads(
      g,
      dense(g, x, `${name}.${part}`, [c.width, heads * c.headSize], c.attentionBias),
      heads,
    );
  const query = rotate(project('q_proj', c.heads));
  const key = remember(rotate(project('k_proj', c.kvHeads)));
  const value = remember(project('v_proj', c.kvHeads));
  const attended = attend(g, query, key, value, mask);
  return dense(g, attended, `${name}.o_proj`, [c.heads * c.headSize, c.width], c.attentionBias);
}

function mlp(g: GraphBuilder, c: LlamaConfig, x: Value, name: string): Value {
  const gate = c.activation(g, dense(g, x, `${name}.gate_proj`, [c.width, c.mlpWidth], c.mlpBias));
  const up = dense(g, x, `${name}.up_proj`, [c.width, c.mlpWidth], c.mlpBias);
  return dense(g, g.mul(gate, up), `${name}.down_proj`, [c.mlpWidth, c.width], c.mlpBias);
}

function block(
  g: GraphBuilder,
  c: LlamaConfig,
  input: Value,
  name: string,
  context: Context,
): Value {
  const norm = (x: Value, part: string): Value =>
    rmsNorm(g, x, `${name}.${part}`, c.width, c.epsilon);
  const x = g.add(
    input,
    attention(g, c, norm(input, 'input_layernorm'), `${name}.self_attn`, context),
  );
  return g.add(x, mlp(g, c, norm(x, 'post_attention_layernorm'), `${name}.mlp`));
}

/** A tied checkpoint keeps either table. If it keeps both, each serves its own end. */
function tableNames(
  { isTied }: LlamaConfig,
  hasTensor: ModelSource['hasTensor'],
): [string, string] {
  const [input, output] = ['model.embed_tokens.weight', 'lm_head.weight'];
  if (isTied && !hasTensor(output)) return [input, input];
  if (isTied && !hasTensor(input)) return [output, output];
  return [input, output];
}

export function defineLlama({ config, dtype, hasTensor }: ModelSource): Model {
  const c = readConfig(config);
  const [inputTable, outputTable] = tableNames(c, hasTensor);
  const g = new GraphBuilder(dtype);

  let x = g.embedding(g.weight(inputTable, [c.vocabulary, c.width]), g.input('input_ids'));
  const attentionMask = g.input('attention_mask');
  const start = g.input('past_length');
  const end = g.size(attentionMask, 1);
  const expected = g.input('expected_length');
  const positions = arange(g, start, end);
  const context: Context = {
    mask: causalMask(g, attentionMask, positions),
    rotate: rotary(g, c.rope, positions),
    remember: (rows) => g.accumulate(rows, 2, { start, end, expected }),
  };
  for (let layer = 0; layer < c.layers; layer++) {
    x = block(g, c, x, `model.layers.${layer}`, context);
  }

  // A pass that only fills the KV cache stops at `hidden`, and never fetches the output table.
  const hidden = rmsNorm(
    g,
    g.slice(x, 1, g.input('first_logit')),
    'model.norm',
    c.width,
    c.epsilon,
  );
  const logits = g.to(g.linear(hidden, g.weight(outputTable, [c.vocabulary, c.width])), 'float32');

  const widest = Math.max(3 * c.mlpWidth, 5 * c.heads * c.headSize) + 3 * c.width;
  return {
    graph: g.finish({ hidden, logits }),
    contextLength: c.rope.contextLength,
    vocabularySize: c.vocabulary,
    // The mask is there as booleans twice, and once as the floats that attention makes of it.
    activationBytes: (keys) => 4 * widest + 6 * keys,
  };
}
