// The config.json that a GGUF file's metadata amounts to.
import { RexError } from '../../core/errors.js';
import { Fields } from '../../core/fields.js';
import { numbersOf } from '../../core/tensor.js';
import { quote } from '../../core/text.js';
import { readTensor, requireTensor, type TensorIndex } from '../tensor-index.js';
import {
  ARCHITECTURES,
  type CommonConfig,
  type Config,
  transformersName,
} from './architectures.js';

export const ARCHITECTURE_KEY = 'general.architecture';

/** Tensors that are settings: each divides the rotary frequencies, for short or long inputs or both. */
const ROPE_FACTORS = {
  always: 'rope_freqs.weight',
  short: 'rope_factors_short.weight',
  long: 'rope_factors_long.weight',
};

async function readFactors(tensors: TensorIndex, name: string, count: number): Promise<number[]> {
  const tensor = requireTensor(tensors, name);
  if (tensor.dtype === 'float32' && tensor.bytes === 4 * count) {
    return numbersOf(await readTensor(tensor));
  }
  const message = `${quote(name)} in ${tensor.file.address} must be ${count} float32 values.`;
  throw new RexError('REX_BAD_FILE', message);
}

/** GGUF gives Llama 3's scaling as its outcome, which is LongRoPE with one set of factors. */
async function ropeFactors(keys: Fields, tensors: TensorIndex, pairs: number): Promise<Config> {
  const { always, short, long } = ROPE_FACTORS;
  const isFixed = tensors.has(always);
  keys.refuseUnless('rope.scaling.type', 'none', 'longrope');
  return {
    rope_type: 'longrope',
    short_factor: await readFactors(tensors, isFixed ? always : short, pairs),
    long_factor: await readFactors(tensors, isFixed ? always : long, pairs),
    attention_factor: keys.number('rope.scaling.attn_factor', 1),
  };
}

function ropeScaling(keys: Fields): Config {
  const factor = keys.number('rope.scaling.factor', keys.number('rope.scale_linear', 0)) || 1;
  const type = keys.string('rope.scaling.type', 'linear');
  keys.refuseUnless('rope.scaling.type', 'none', 'linear', 'yarn');
  keys.refuseUnless('rope.scaling.attn_factor', 1);
  keys.refuseUnless('rope.scaling.yarn_ext_factor', 1);
  keys.refuseUnless('rope.scaling.yarn_log_multiplier', 0);
  if (type === 'none' || factor === 1) return { rope_type: 'default' };
  if (type === 'linear') return { rope_type: type, factor };
  return {
    rope_type: type,
    factor,
    attention_factor: keys.raw('rope.scaling.yarn_attn_factor'),
    beta_fast: keys.raw('rope.scaling.yarn_beta_fast'),
    beta_slow: keys.raw('rope.scaling.yarn_beta_slow'),
  };
}

async function commonConfig(keys: Fields, tensors: TensorIndex): Promise<CommonConfig> {
  const [width, heads] = [keys.size('embedding_length'), keys.size('attention.head_count')];
  const headSize = keys.size('attention.key_length', Math.floor(width / heads));
  const rotated = keys.size('rope.dimension_count', headSize);
  const layers = keys.size('block_count');
  if (layers > tensors.size) throw keys.invalid('block_count', 'the number of layers in the file');
  keys.refuseUnless('attention.value_length', headSize);
  const hasFactors = Object.values(ROPE_FACTORS).some((name) => tensors.has(name));
  return {
    num_hidden_layers: layers,
    hidden_size: width,
    intermediate_size: keys.raw('feed_forward_length'),
    num_attention_heads: heads,
    num_key_value_heads: keys.size('attention.head_count_kv', heads),
    head_dim: headSize,
    rms_norm_eps: keys.number('attention.layer_norm_rms_epsilon'),
    max_position_embeddings: keys.size('context_length'),
    original_max_position_embeddings: keys.raw('rope.scaling.original_context_length'),
    rope_parameters: {
      rope_theta: keys.number('rope.freq_base', 10_000),
      partial_rotary_factor: rotated === headSize ? undefined : rotated / headSize,
      ...(hasFactors ? await ropeFactors(keys, tensors, rotated / 2) : ropeScaling(keys)),
    },
  };
}

/** `tensors` go by their names in the file. */
export async function configOf(metadata: Fields, tensors: TensorIndex): Promise<Config> {
  const name = metadata.string(ARCHITECTURE_KEY);
  const architecture = ARCHITECTURES.get(name);
  if (!architecture) throw metadata.unsupported(ARCHITECTURE_KEY, [...ARCHITECTURES.keys()]);
  metadata.refuseUnless('general.type', 'model');
  const stray = [...tensors.keys()].find(
    (tensor) =>
      !transformersName(architecture, tensor) && !Object.values(ROPE_FACTORS).includes(tensor),
  );
  if (stray !== undefined) {
    const problem = `holds the tensor ${quote(stray)}, which Rex does not support in a ${name} model`;
    throw new RexError('REX_UNSUPPORTED', `${metadata.source} ${problem}.`);
  }

  const own = metadata.keys().filter((key) => key.startsWith(`${name}.`));
  const keys = new Fields(
    Object.fromEntries(own.map((key) => [key.slice(name.length + 1), metadata.raw(key)])),
    `the ${name} metadata of ${metadata.source}`,
  );
  keys.refuseUnless('attention.causal', true);
  keys.refuseUnless('pooling_type', 0);
  const hasTensor = (tensor: string): boolean => tensors.has(tensor);
  return {
    ...(await architecture.config({ keys, hasTensor, common: () => commonConfig(keys, tensors) })),
    vocab_size: requireTensor(tensors, 'token_embd.weight').shape[0],
    tie_word_embeddings: !hasTensor('output.weight'),
  };
}
