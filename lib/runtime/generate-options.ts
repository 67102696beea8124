import type { Fields } from '../core/fields.js';
import { isCount } from '../core/numbers.js';
import type { CallOptions } from '../core/progress.js';
import { check, objectOf, type Schema, wholeNumber } from '../core/schema.js';
import type { Sampling } from './sampling.js';

/** What is left out comes from the model's generation_config.json. */
export interface GenerateOptions extends CallOptions {
  /** The most new tokens; 128 if the model says nothing. */
  readonly maxTokens?: number | undefined;
  /** 0 is greedy, which is also what a model gets that does not ask for sampling. */
  readonly temperature?: number | undefined;
  /** Sample from this many of the likeliest tokens; 0 for all. */
  readonly topK?: number | undefined;
  /** Sample from the likeliest tokens that together have this probability. */
  readonly topP?: number | undefined;
  /** Makes sampling repeatable. */
  readonly seed?: number | undefined;
  /** Generation ends before the first of these texts. */
  readonly stop?: string | readonly string[] | undefined;
}

export interface Generation extends Sampling {
  readonly maxTokens: number;
  readonly seed: number | undefined;
  readonly stops: readonly string[];
  readonly stopIds: readonly number[];
}

const DEFAULT_MAX_TOKENS = 128;

const STOP: Schema = { type: 'string', minLength: 1, description: 'a text that is not empty' };
const SCHEMA = objectOf({
  maxTokens: wholeNumber(1),
  temperature: { type: 'number', minimum: 0, description: 'a number, 0 or more' },
  topK: wholeNumber(0),
  topP: {
    type: 'number',
    exclusiveMinimum: 0,
    maximum: 1,
    description: 'a number above 0 and at most 1',
  },
  seed: wholeNumber(0),
  stop: { ...STOP, type: ['string', 'array'], items: STOP },
  signal: { type: 'object', description: 'an AbortSignal' },
  onProgress: { description: 'a function' },
});

// Each of these would change which tokens come out, unless it has the value that means "off".
const NEUTRAL_VALUES: Record<string, number> = {
  num_beams: 1,
  typical_p: 1,
  guidance_scale: 1,
  penalty_alpha: 0,
  epsilon_cutoff: 0,
  eta_cutoff: 0,
  no_repeat_ngram_size: 0,
  min_length: 0,
  min_new_tokens: 0,
};
const UNSUPPORTED_KEYS = [
  'bad_words_ids',
  'suppress_tokens',
  'begin_suppress_tokens',
  'sequence_bias',
  'forced_bos_token_id',
  'forced_eos_token_id',
  'exponential_decay_length_penalty',
  'watermarking_config',
  'top_h',
];

export function checkGenerateOptions(options: GenerateOptions): void {
  check(SCHEMA, options, 'the generation options');
}

function within(defaults: Fields, key: string, fallback: number, most = Infinity): number {
  const value = defaults.number(key, fallback);
  if (value < 0 || value > most) throw defaults.invalid(key, `from 0 to ${most}`);
  return value;
}

/** `defaults` is generation_config.json, and `config` is config.json. */
export function resolveGeneration(
  options: GenerateOptions,
  defaults: Fields,
  config: Fields,
): Generation {
  for (const [key, off] of Object.entries(NEUTRAL_VALUES)) defaults.refuseUnless(key, off);
  for (const key of UNSUPPORTED_KEYS) {
    if (defaults.list(key).length > 0) throw defaults.unsupported(key);
  }

  const stopSource = defaults.has('eos_token_id') ? defaults : config;
  const stopIds = stopSource.list('eos_token_id');
  if (!stopIds.every(isCount)) {
    throw stopSource.invalid('eos_token_id', 'a token id or a list of them');
  }
  // Asking for top-k or top-p is asking for sampling.
  const samples =
    defaults.boolean('do_sample', false) || (options.topK ?? options.topP) !== undefined;
  return {
    maxTokens: options.maxTokens ?? defaults.size('max_new_tokens', DEFAULT_MAX_TOKENS),
    temperature: options.temperature ?? (samples ? within(defaults, 'temperature', 1) : 0),
    topK: options.topK ?? within(defaults, 'top_k', 0),
    topP: options.topP ?? within(defaults, 'top_p', 1, 1),
    minP: within(defaults, 'min_p', 0, 1),
    repetitionPenalty: within(defaults, 'repetition_penalty', 1),
    seed: options.seed,
    stops: [options.stop ?? defaults.list('stop_strings').map(String)].flat(),
    stopIds,
  };
}
