import type { Fields } from '../../core/fields.js';
import { isCount } from '../../core/numbers.js';

export const TOKENIZER_KEY = 'tokenizer.ggml.model';
const TOKENS_KEY = 'tokenizer.ggml.tokens';

export const TOKEN_TYPES = { normal: 1, unknown: 2, control: 3, userDefined: 4 } as const;

// Many files name only one of the tokens that end an answer.
const ENDINGS = new Set([
  '<|endoftext|>',
  '<|end_of_text|>',
  '<|im_end|>',
  '<|eot_id|>',
  '<|eom_id|>',
  '<end_of_turn>',
  '<|return|>',
  '<|call|>',
]);

/** A list in the metadata. If `length` is given, it must have that many items. */
export function listOf<Item>(
  metadata: Fields,
  key: string,
  isItem: (item: unknown) => item is Item,
  length?: number,
): Item[] {
  const list = metadata.raw(key);
  if (Array.isArray(list) && list.every(isItem) && list.length === (length ?? list.length)) {
    return list;
  }
  throw metadata.invalid(
    key,
    length === undefined ? 'a list of strings' : `a list of ${length} numbers`,
  );
}

export const isString = (item: unknown): item is string => typeof item === 'string';
export const isNumber = (item: unknown): item is number => typeof item === 'number';

/** The tokens of a GGUF file, and the parts that some of them play. */
export class Vocabulary {
  readonly tokens: readonly string[];
  readonly #types: readonly number[];

  constructor(private readonly metadata: Fields) {
    this.tokens = listOf(metadata, TOKENS_KEY, isString);
    const key = 'tokenizer.ggml.token_type';
    this.#types = metadata.has(key) ? listOf(metadata, key, isNumber, this.tokens.length) : [];
  }

  static isIn(metadata: Fields): boolean {
    return (
      metadata.has(TOKENS_KEY) &&
      !['none', 'no_vocab'].includes(metadata.string(TOKENIZER_KEY, 'none'))
    );
  }

  typeOf(id: number): number {
    return this.#types[id] ?? TOKEN_TYPES.normal;
  }

  /** An id outside the vocabulary is how some files say that there is none. */
  idOf(role: 'bos' | 'eos' | 'eot' | 'eom' | 'unknown' | 'padding'): number | undefined {
    const isSentencePiece = this.metadata.raw(TOKENIZER_KEY) === 'llama';
    const usual = isSentencePiece ? ['unknown', 'bos', 'eos'].indexOf(role) : undefined;
    const id = this.metadata.raw(`tokenizer.ggml.${role}_token_id`) ?? usual;
    return isCount(id) && id < this.tokens.length ? id : undefined;
  }

  textOf(role: Parameters<Vocabulary['idOf']>[0]): string | undefined {
    return this.tokens[this.idOf(role) ?? -1];
  }

  stopIds(): number[] {
    const ids = new Set([this.idOf('eos'), this.idOf('eot'), this.idOf('eom')]);
    // This ends Phi's turns, but only a part of gpt-oss's.
    const phiEnding = this.tokens.includes('<|return|>') ? undefined : '<|end|>';
    for (const [id, token] of this.tokens.entries()) {
      if (ENDINGS.has(token) || token === phiEnding) ids.add(id);
    }
    return [...ids].filter(isCount);
  }
}
