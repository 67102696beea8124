import { Fields, isRecord } from '../../core/fields.js';
import type { ModelFiles } from '../../formats/checkpoint.js';
import { readOptionalFields } from '../../formats/json-file.js';

export function valuesOf(fields: Fields): Record<string, unknown> {
  return Object.fromEntries(fields.keys().map((key) => [key, fields.raw(key)]));
}

/** tokenizer_config.json. An older one keeps its special tokens in a file of their own. */
export async function readTokenizerConfig(
  files: ModelFiles,
  signal?: AbortSignal,
): Promise<Fields> {
  const config = await readOptionalFields(files, 'tokenizer_config.json', signal);
  if (config.has('added_tokens_decoder')) return config;
  const tokens = await readOptionalFields(files, 'special_tokens_map.json', signal);
  return new Fields({ ...valuesOf(config), ...valuesOf(tokens) }, config.source);
}

export function namedTokens(config: Fields): Record<string, string> {
  return Object.fromEntries(
    Object.entries(valuesOf(config)).flatMap(([key, value]) => {
      const content = isRecord(value) ? value.content : value;
      return key.endsWith('_token') && typeof content === 'string' ? [[key, content]] : [];
    }),
  );
}
