// Pieces that architectures share. Shapes are [batch, tokens, width] unless a comment says otherwise.
import type { Fields } from '../core/fields.js';
import type { GraphBuilder } from '../graph/builder.js';
import { DEVICE, type Value } from '../graph/graph.js';

export type Activation = (g: GraphBuilder, x: Value) => Value;

const tanhGelu: Activation = (g, x) => g.call('aten::gelu', [x], { approximate: 'tanh' });
const silu: Activation = (g, x) => g.call('aten::silu', [x]);

const ACTIVATIONS = new Map<string, Activation>([
  ['silu', silu],
  ['swish', silu],
  ['relu', (g, x) => g.call('aten::relu', [x])],
  ['gelu', (g, x) => g.call('aten::gelu', [x])],
  ['gelu_new', tanhGelu],
  ['gelu_pytorch_tanh', tanhGelu],
]);

// Each layer adds a few dozen calls, so a hostile count must not be believed.
const MOST_LAYERS = 10_000;

export function readActivation(config: Fields, fallback: string): Activation {
  const activation = ACTIVATIONS.get(config.string('hidden_act', fallback));
  if (!activation) throw config.unsupported('hidden_act', [...ACTIVATIONS.keys()]);
  return activation;
}

export function readLayerCount(config: Fields): number {
  const layers = config.size('num_hidden_layers');
  if (layers > MOST_LAYERS) throw config.invalid('num_hidden_layers', `at most ${MOST_LAYERS}`);
  return layers;
}

/** A linear layer, by its name in the checkpoint. */
export function dense(
  g: GraphBuilder,
  x: Value,
  name: string,
  [inputs, outputs]: [number, number],
  hasBias: boolean,
): Value {
  const bias = hasBias ? g.weight(`${name}.bias`, [outputs]) : undefined;
  return g.linear(x, g.weight(`${name}.weight`, [outputs, inputs]), bias);
}

/** Normalises in float32 whatever the graph computes in, as transformers does. */
export function rmsNorm(
  g: GraphBuilder,
  x: Value,
  name: string,
  width: number,
  epsilon: number,
): Value {
  const normalised = g.call('aten::rms_norm', [g.to(x, 'float32'), [width], null, epsilon]);
  return g.mul(g.weight(`${name}.weight`, [width]), g.to(normalised, g.dtype));
}

/** The whole numbers from `start` up to `end`. */
export function arange(g: GraphBuilder, start: Value | number, end: Value): Value {
  return g.call('aten::arange.start', [start, end], { device: DEVICE });
}

/** Gives [batch, heads, tokens, headSize]. */
export function splitHeads(g: GraphBuilder, x: Value, heads: number): Value {
  return g.transpose(g.call('aten::unflatten.int', [x, -1, [heads, -1]]), 1, 2);
}

/** From `attention_mask` [batch, keys] to the keys that are not padding, [batch, 1, 1, keys]. */
export function paddingMask(g: GraphBuilder, attentionMask: Value): Value {
  return g.unsqueeze(g.unsqueeze(g.to(attentionMask, 'bool'), 1), 1);
}

/** The keys that each of `positions` may see, [batch, 1, tokens, keys]. */
export function causalMask(g: GraphBuilder, attentionMask: Value, positions: Value): Value {
  const keys = arange(g, 0, g.size(attentionMask, 1));
  const isEarlier = g.call('aten::le.Tensor', [keys, g.unsqueeze(positions, 1)]);
  return g.call('aten::logical_and', [paddingMask(g, attentionMask), isEarlier]);
}

/** Takes split heads, of which keys and values may have fewer, and joins them again. */
export function attend(
  g: GraphBuilder,
  query: Value,
  key: Value,
  value: Value,
  mask: Value,
): Value {
  const heads = g.call('aten::scaled_dot_product_attention', [query, key, value, mask], {
    enable_gqa: true,
  });
  return g.call('aten::flatten.using_ints', [g.transpose(heads, 1, 2), 2]);
}
