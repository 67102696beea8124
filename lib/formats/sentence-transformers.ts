// The files that say how sentence-transformers turns an encoder's output into one vector.
import { RexError } from '../core/errors.js';
import { Fields } from '../core/fields.js';
import { quote } from '../core/text.js';
import type { ModelFiles } from './checkpoint.js';
import { ifPresent, readFields, readJson, readOptionalFields } from './json-file.js';

// In the order in which the results of several are joined.
const POOLING_FLAGS = {
  cls: 'pooling_mode_cls_token',
  max: 'pooling_mode_max_tokens',
  mean: 'pooling_mode_mean_tokens',
  mean_sqrt_len_tokens: 'pooling_mode_mean_sqrt_len_tokens',
  weightedmean: 'pooling_mode_weightedmean_tokens',
  lasttoken: 'pooling_mode_lasttoken',
} as const;

export type PoolingMode = keyof typeof POOLING_FLAGS;
const POOLING_MODES = Object.keys(POOLING_FLAGS) as PoolingMode[];

export interface SentenceRecipe {
  readonly pooling: readonly PoolingMode[];
  readonly normalize: boolean;
  /** Longer texts are cut, special tokens included. */
  readonly maxTokens: number;
  readonly lowerCase: boolean;
  /** Goes before every text. */
  readonly prompt: string;
}

function poolingModes(config: Fields): PoolingMode[] {
  const modes = config.has('pooling_mode')
    ? config.list('pooling_mode')
    : POOLING_MODES.filter((mode) => config.boolean(POOLING_FLAGS[mode], false));
  if (!modes.every((mode): mode is PoolingMode => POOLING_MODES.includes(mode as PoolingMode))) {
    throw config.unsupported('pooling_mode', POOLING_MODES);
  }
  return modes.length > 0 ? modes : ['mean'];
}

/** Finds the pooling module's folder, and refuses any pipeline but the usual one. */
function readPipeline(list: unknown, source: string): { poolingPath: string; normalize: boolean } {
  const modules = [list].flat().map((module) => new Fields(module, `a module in ${source}`));
  const kinds = modules.map((module) =>
    module.string('type').replace(/^sentence_transformers\.(.*\.)?/, ''),
  );
  const [transformer, pooling] = modules;
  const isUsual = /^Transformer Pooling( Normalize)?$/.test(kinds.join(' '));
  if (!isUsual || !transformer || !pooling) {
    const supported = 'Rex runs Transformer, then Pooling, then optionally Normalize.';
    throw new RexError(
      'REX_UNSUPPORTED',
      `${source} lists the modules ${quote(kinds)}. ${supported}`,
    );
  }
  transformer.refuseUnless('path', '');
  return { poolingPath: pooling.string('path'), normalize: kinds.length === 3 };
}

/** A folder without these files gets the library's default: the mean, not normalised. */
export async function readSentenceRecipe(
  folder: ModelFiles,
  signal?: AbortSignal,
): Promise<SentenceRecipe> {
  const [modules, tokenizer, encoder, model] = await Promise.all([
    ifPresent(readJson(folder, 'modules.json', signal)),
    readOptionalFields(folder, 'tokenizer_config.json', signal),
    readOptionalFields(folder, 'sentence_bert_config.json', signal),
    readOptionalFields(folder, 'config_sentence_transformers.json', signal),
  ]);
  tokenizer.refuseUnless('truncation_side', 'right');
  const maxTokens = tokenizer.number('model_max_length', Infinity);
  if (modules === undefined) {
    return { pooling: ['mean'], normalize: false, maxTokens, lowerCase: false, prompt: '' };
  }

  const { poolingPath, normalize } = readPipeline(modules, folder.describe('modules.json'));
  const pooling = await readFields(folder, `${poolingPath}/config.json`, signal);
  const promptName = model.string('default_prompt_name', '');
  const prompt = promptName === '' ? '' : model.object('prompts').string(promptName);
  if (prompt !== '') pooling.refuseUnless('include_prompt', true);
  model.refuseUnless('truncate_dim');
  encoder.refuseUnless('transformer_task', 'feature-extraction');
  if (encoder.object('processing_kwargs').keys().length > 0) {
    throw encoder.unsupported('processing_kwargs');
  }
  return {
    pooling: poolingModes(pooling),
    normalize,
    maxTokens: encoder.size('max_seq_length', maxTokens),
    lowerCase: encoder.boolean('do_lower_case', false),
    prompt,
  };
}
