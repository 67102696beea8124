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
  /** Sample from the tokens that have at least this share of the likeliest one's probability. */
  readonly minP?: number | undefined;
  /** Above 1, it makes the tokens of the prompt and of the text so far less likely. */
  readonly repetitionPenalty?: number | undefined;
  /** Makes sampling repeatable. */
  readonly seed?: number | undefined;
  /** Generation ends before the first of these texts. */
  readonly stop?: string | readonly string[] | undefined;
  /** Asks for each token's log-probability, with those of this many of the likeliest tokens. */
  readonly logprobs?: number | undefined;
  /** What the chat template gets beside the messages, such as `enable_thinking` or `tools`. */
  readonly templateVariables?: Readonly<Record<string, unknown>> | undefined;
}

export interface Generation extends Sampling {
  /** Nothing if neither the options nor the model set a limit. */
  readonly maxTokensAfter: (promptLength: number) => number | undefined;
  readonly stops: readonly string[];
  readonly stopIds: readonly number[];
}

// What transformers takes a missing top_k for, and so leaves out when it saves one.
const USUAL_TOP_K = 50;

const STOP: Schema = { type: 'string', minLength: 1, description: 'a text that is not empty' };
export const GENERATION_SCHEMAS = {
  maxTokens: wholeNumber(1),
  temperature: { type: 'number', minimum: 0, description: 'a number, 0 or more' },
  topK: wholeNumber(0),
  topP: {
    type: 'number',
    exclusiveMinimum: 0,
    maximum: 1,
    description: 'a number above 0 and at most 1',
  },
  minP: { type: 'number', minimum: 0, maximum: 1, description: 'a number from 0 to 1' },
  repetitionPenalty: { type: 'number', exclusiveMinimum: 0, description: 'a number above 0' },
  seed: wholeNumber(0),
  logprobs: wholeNumber(0, 100),
  templateVariables: { type: 'object', description: 'an object' },
  stop: { ...STOP, type: ['string', 'array'], items: STOP },
  signal: { type: 'object', description: 'an AbortSignal' },
  onProgress: { description: 'a function' },
} satisfies Record<string, Schema>;
const SCHEMA = objectOf(GENERATION_SCHEMAS);

// Each of these would change which tokens come out, unless it has the value that means "off".
const NEUTRAL_VALUES: Record<string, number | boolean> = {
  token_healing: false,
  encoder_repetition_penalty: 1,
  encoder_no_repeat_ngram_size: 0,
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
  'dola_layers',
  'force_words_ids',
];

export function checkGenerateOptions(options: GenerateOptions): void {
  check(SCHEMA, options, 'the generation options');
}

function within(defaults: Fields, key: string, fallback: number, most = Infinity): number {
  const value = defaults.number(key, fallback);
  if (value < 0 || value > most) throw defaults.invalid(key, `from 0 to ${most}`);
  return value;
}

function readStopIds(...sources: Fields[]): number[] {
  const source = sources.find((fields) => fields.has('eos_token_id'));
  if (!source) return [];
  const ids = source.list('eos_token_id');
  if (ids.every(isCount)) return ids;
  throw source.invalid('eos_token_id', 'a token id or a list of them');
}

function readStopStrings(defaults: Fields): string[] {
  const stops = defaults.list('stop_strings');
  if (stops.every((stop): stop is string => typeof stop === 'string' && stop !== '')) return stops;
  throw defaults.invalid('stop_strings', 'texts that are not empty');
}

function readPenalty(defaults: Fields): number {
  const penalty = defaults.number('repetition_penalty', 1);
  if (penalty <= 0) throw defaults.invalid('repetition_penalty', 'above 0');
  return penalty;
}

/** `file` is generation_config.json. Without one, its settings are looked for in config.json. */
export function resolveGeneration(
  options: GenerateOptions,
  file: Fields,
  config: Fields,
): Generation {
  const defaults = file.keys().length > 0 ? file : config;
  for (const [key, off] of Object.entries(NEUTRAL_VALUES)) defaults.refuseUnless(key, off);
  for (const key of UNSUPPORTED_KEYS) {
    if (defaults.list(key).length > 0) throw defaults.unsupported(key);
  }

  const modelSamples = defaults.boolean('do_sample', false);
  // Asking for top-k, top-p or min-p is asking for sampling.
  const samples = modelSamples || (options.topK ?? options.topP ?? options.minP) !== undefined;
  const maxTokens =
    options.maxTokens ??
    (defaults.has('max_new_tokens') ? defaults.size('max_new_tokens') : undefined);
  const maxLength = file.number('max_length', 0);
  return {
    maxTokensAfter: (length) =>
      maxTokens ?? (maxLength > length ? Math.ceil(maxLength - length) : undefined),
    temperature: options.temperature ?? (samples ? within(defaults, 'temperature', 1) : 0),
    topK: options.topK ?? Math.ceil(within(defaults, 'top_k', modelSamples ? USUAL_TOP_K : 0)),
    topP: options.topP ?? within(defaults, 'top_p', 1, 1),
    minP: options.minP ?? within(defaults, 'min_p', 0, 1),
    repetitionPenalty: options.repetitionPenalty ?? readPenalty(defaults),
    stops: [options.stop ?? readStopStrings(defaults)].flat(),
    stopIds: readStopIds(defaults, config, config.object('text_config')),
  };
}
