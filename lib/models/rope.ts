// Rotary position embedding, and the ways of stretching it to a longer context.
import type { Fields } from '../core/fields.js';
import { clamp } from '../core/numbers.js';
import type { GraphBuilder } from '../graph/builder.js';
import type { Value } from '../graph/graph.js';

export interface Rope {
  /** Radians per position, for each pair of a head's dimensions. */
  readonly frequencies: Float32Array;
  /** Multiplies the rotated queries and keys. */
  readonly gain: number;
  readonly contextLength: number;
}

interface Unscaled {
  readonly frequencies: Float32Array;
  readonly theta: number;
  /** `max_position_embeddings`. */
  readonly contextLength: number;
  /** The context that the model was first trained on. */
  readonly originalLength: number;
}

interface Scaling {
  /** Any other parameter would change the maths in a way that is not implemented. */
  readonly parameters: readonly string[];
  scale(base: Unscaled, parameters: Fields): Rope;
}

const COMMON_PARAMETERS = [
  'rope_type',
  'type',
  'rope_theta',
  'partial_rotary_factor',
  'original_max_position_embeddings',
];
const MOST_HEAD_SIZE = 65_536;

function positive(parameters: Fields, key: string, fallback?: number): number {
  const value = parameters.number(key, fallback);
  if (value <= 0) throw parameters.invalid(key, 'above zero');
  return value;
}

/** Slows a frequency by `factor`, fully if `share` is 1 or more and not at all if 0 or less. */
function slowed(frequency: number, factor: number, share: number): number {
  const weight = clamp(share, 0, 1);
  return frequency * (1 - weight) + (frequency / factor) * weight;
}

function linear({ frequencies, contextLength }: Unscaled, parameters: Fields): Rope {
  const factor = positive(parameters, 'factor');
  return {
    frequencies: frequencies.map((frequency) => frequency / factor),
    gain: 1,
    contextLength: Math.max(contextLength, Math.floor(contextLength * factor)),
  };
}

/** Slows the dimensions that turn only a few times over the original context. */
function llama3(
  { frequencies, contextLength, originalLength }: Unscaled,
  parameters: Fields,
): Rope {
  const factor = positive(parameters, 'factor');
  const fewTurns = positive(parameters, 'low_freq_factor');
  const manyTurns = positive(parameters, 'high_freq_factor');
  const scaled = frequencies.map((frequency) => {
    const turns = (originalLength * frequency) / (2 * Math.PI);
    return slowed(frequency, factor, (manyTurns - turns) / (manyTurns - fewTurns));
  });
  return { frequencies: scaled, gain: 1, contextLength };
}

function yarnGain(factor: number, parameters: Fields): number {
  const gainAt = (strength: number): number => 1 + 0.1 * strength * Math.log(Math.max(factor, 1));
  const [own, all] = [parameters.number('mscale', 0), parameters.number('mscale_all_dim', 0)];
  return parameters.number('attention_factor', own && all ? gainAt(own) / gainAt(all) : gainAt(1));
}

/** Like llama3, but the ramp is linear in the dimension's index, and attention is sharpened. */
function yarn(
  { frequencies, theta, contextLength, originalLength }: Unscaled,
  parameters: Fields,
): Rope {
  const factor = positive(parameters, 'factor', contextLength / originalLength);
  const pairThatTurns = (turns: number): number =>
    (frequencies.length * Math.log(originalLength / (2 * Math.PI * turns))) / Math.log(theta);
  let first = pairThatTurns(positive(parameters, 'beta_fast', 32));
  let last = pairThatTurns(positive(parameters, 'beta_slow', 1));
  if (parameters.boolean('truncate', true)) [first, last] = [Math.floor(first), Math.ceil(last)];
  first = Math.max(first, 0);
  last = Math.min(last, 2 * frequencies.length - 1);
  const span = last === first ? 0.001 : last - first;
  return {
    frequencies: frequencies.map((frequency, pair) =>
      slowed(frequency, factor, (pair - first) / span),
    ),
    gain: yarnGain(factor, parameters),
    contextLength: Math.max(contextLength, Math.floor(originalLength * factor)),
  };
}

const SCALINGS = new Map<unknown, Scaling>([
  ['default', { parameters: ['factor'], scale: (base) => ({ ...base, gain: 1 }) }],
  ['linear', { parameters: ['factor'], scale: linear }],
  ['llama3', { parameters: ['factor', 'low_freq_factor', 'high_freq_factor'], scale: llama3 }],
  [
    'yarn',
    {
      parameters: [
        'factor',
        'attention_factor',
        'mscale',
        'mscale_all_dim',
        'beta_fast',
        'beta_slow',
        'truncate',
        'finetuned',
      ],
      scale: yarn,
    },
  ],
]);

/** transformers 4 writes `rope_scaling` and `rope_theta`; 5 puts both in `rope_parameters`. */
export function readRope(config: Fields, headSize: number): Rope {
  const parameters = config.object(config.has('rope_scaling') ? 'rope_scaling' : 'rope_parameters');
  const typeKey = parameters.has('rope_type') ? 'rope_type' : 'type';
  const scaling = SCALINGS.get(parameters.string(typeKey, 'default'));
  if (!scaling) throw parameters.unsupported(typeKey, [...SCALINGS.keys()]);
  for (const key of parameters.keys()) {
    if (![...COMMON_PARAMETERS, ...scaling.parameters].includes(key)) {
      throw parameters.unsupported(key);
    }
  }
  for (const fields of [config, parameters]) fields.refuseUnless('partial_rotary_factor', 1);
  config.refuseUnless('rope_interleaved', false);
  if (headSize % 2 !== 0 || headSize > MOST_HEAD_SIZE) {
    throw config.invalid('head_dim', `even and at most ${MOST_HEAD_SIZE}`);
  }

  const theta = positive(parameters, 'rope_theta', config.number('rope_theta', 10_000));
  const contextLength = config.size('max_position_embeddings', 2048);
  const originalKey = 'original_max_position_embeddings';
  const originalLength = config.size(originalKey, parameters.size(originalKey, contextLength));
  // Rounded where PyTorch rounds: far into a context, the last bit of a frequency shows.
  const frequencies = Float32Array.from(
    { length: headSize / 2 },
    (_, pair) => 1 / Math.fround(theta ** Math.fround((2 * pair) / headSize)),
  );
  return scaling.scale({ frequencies, theta, contextLength, originalLength }, parameters);
}

/** Returns the function that rotates [batch, heads, tokens, headSize] to `positions` [tokens]. */
export function rotary(
  g: GraphBuilder,
  { frequencies, gain }: Rope,
  positions: Value,
): (x: Value) => Value {
  const half = frequencies.length;
  const perPosition = g.constant({ dtype: 'float32', shape: [half], data: frequencies });
  const angles = g.call('aten::outer', [g.to(positions, 'float32'), perPosition]);
  const cos = g.to(g.mul(g.call('aten::cos', [angles]), gain), g.dtype);
  const sin = g.to(g.mul(g.call('aten::sin', [angles]), gain), g.dtype);
  const straight = g.cat([cos, cos], -1);
  const crossed = g.cat([g.call('aten::neg', [sin]), sin], -1);
  return (x) => {
    const swapped = g.cat([g.slice(x, -1, half), g.slice(x, -1, 0, half)], -1);
    return g.add(g.mul(x, straight), g.mul(swapped, crossed));
  };
}
