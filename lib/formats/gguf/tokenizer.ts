// The tokenizer.json that gives the same ids as llama.cpp gives for a GGUF file.
import { defined, RexError } from '../../core/errors.js';
import type { Fields } from '../../core/fields.js';
import {
  isNumber,
  isString,
  listOf,
  TOKEN_TYPES,
  TOKENIZER_KEY,
  type Vocabulary,
} from './vocabulary.js';

interface Pipeline {
  readonly normalizer: object | null;
  readonly pre_tokenizer: object | null;
  readonly decoder: object;
  readonly model: object;
  readonly merges: Iterable<string | string[]>;
  readonly startsWithBos: boolean;
}

interface Splitting {
  /** Each cuts the pieces that the one before it left. */
  readonly patterns: readonly string[];
  /** A piece that is a token is taken as it is, whatever the merges would make of it. */
  readonly prefersWholePieces?: true;
  readonly startsWithBos?: true;
}

const { raw } = String;
const CONTRACTION = "(?:'[sS]|'[tT]|'[rR][eE]|'[vV][eE]|'[mM]|'[lL][lL]|'[dD])";
const LEAD = raw`[^\r\n\p{L}\p{N}]?`;
const UPPER = raw`[\p{Lu}\p{Lt}\p{Lm}\p{Lo}\p{M}]`;
const LOWER = raw`[\p{Ll}\p{Lm}\p{Lo}\p{M}]`;
const SPACES = raw`\s*[\r\n]+|\s+(?!\S)|\s+`;
const GPT2 = raw`'s|'t|'re|'ve|'m|'ll|'d| ?\p{L}+| ?\p{N}+| ?[^\s\p{L}\p{N}]+|\s+(?!\S)|\s+`;

const byWords = (digits: number): string =>
  raw`${CONTRACTION}|${LEAD}\p{L}+|\p{N}{1,${digits}}| ?[^\s\p{L}\p{N}]+[\r\n]*|${SPACES}`;
const byCase = (digits: number, suffix: string): string =>
  raw`${LEAD}${UPPER}*${LOWER}+${suffix}|${LEAD}${UPPER}+${LOWER}*${suffix}|\p{N}{1,${digits}}| ?[^\s\p{L}\p{N}]+[\r\n/]*|${SPACES}`;

const SPLITTINGS: [names: string[], Splitting][] = [
  [['default'], { patterns: [raw`[\p{P}$+<=>^~|]+`, GPT2, raw`\p{N}+`, '[0-9]{3}'] }],
  [['gpt-2', 'phi-2'], { patterns: [GPT2] }],
  [['smollm', 'starcoder', 'refact'], { patterns: [raw`\p{N}`, GPT2] }],
  [['qwen2', 'deepseek-r1-qwen'], { patterns: [byWords(1)] }],
  [['dbrx', 'smaug-bpe'], { patterns: [byWords(3)] }],
  [
    ['llama-bpe', 'llama3', 'llama-v3', 'falcon3'],
    { patterns: [byWords(3)], prefersWholePieces: true, startsWithBos: true },
  ],
  [['tekken'], { patterns: [byCase(1, '')], prefersWholePieces: true, startsWithBos: true }],
  [['gpt-4o'], { patterns: [byCase(3, `${CONTRACTION}?`)] }],
];

// Longer tokens are never made by merging; this bounds the work that a file can ask for.
const LONGEST_MERGED_TOKEN = 256;
const PIECE_LENGTH = 8192;

function byteLevel(metadata: Fields): Pipeline {
  const key = 'tokenizer.ggml.pre';
  if (!metadata.has(key)) {
    const problem = `is an early GGUF file with no "${key}", so it does not say how its text is split`;
    throw new RexError('REX_UNSUPPORTED', `${metadata.source} ${problem}. Use a newer conversion.`);
  }
  const name = metadata.string(key);
  const splitting = SPLITTINGS.find(([names]) => names.includes(name))?.[1];
  if (!splitting) {
    throw metadata.unsupported(
      key,
      SPLITTINGS.flatMap(([names]) => names),
    );
  }
  const bytes = {
    type: 'ByteLevel',
    add_prefix_space: false,
    trim_offsets: false,
    use_regex: false,
  };
  const splits = splitting.patterns.map((pattern) => ({
    type: 'Split',
    pattern: { Regex: pattern },
    behavior: 'Isolated',
    invert: false,
  }));
  return {
    normalizer: null,
    pre_tokenizer: { type: 'Sequence', pretokenizers: [...splits, bytes] },
    decoder: bytes,
    model: { ignore_merges: splitting.prefersWholePieces ?? false },
    merges: listOf(metadata, 'tokenizer.ggml.merges', isString),
    startsWithBos: splitting.startsWithBos ?? false,
  };
}

/**
 * SentencePiece joins the two neighbours that make the token of the best score, the leftmost of
 * equals. Runs of spaces have equal scores, and grow from the left if longer left parts go first.
 */
function* mergesByScore(vocabulary: Vocabulary, scores: readonly number[]): Generator<string[]> {
  const known = new Set(vocabulary.tokens);
  // Half a million of them take little room as numbers.
  const merges: number[] = [];
  const idOf = (merge: number): number => Math.floor(merge / LONGEST_MERGED_TOKEN);
  const cutOf = (merge: number): number => merge % LONGEST_MERGED_TOKEN;
  for (const [id, token] of vocabulary.tokens.entries()) {
    if (vocabulary.typeOf(id) === TOKEN_TYPES.control || token.length > LONGEST_MERGED_TOKEN) {
      continue;
    }
    for (let cut = 1; cut < token.length; cut++) {
      if (known.has(token.slice(0, cut)) && known.has(token.slice(cut))) {
        merges.push(id * LONGEST_MERGED_TOKEN + cut);
      }
    }
  }
  merges.sort((a, b) => defined(scores[idOf(b)]) - defined(scores[idOf(a)]) || cutOf(b) - cutOf(a));
  for (const merge of merges) {
    const token = defined(vocabulary.tokens[idOf(merge)]);
    yield [token.slice(0, cutOf(merge)), token.slice(cutOf(merge))];
  }
}

function sentencePiece(metadata: Fields, vocabulary: Vocabulary): Pipeline {
  const hasPrefix = metadata.boolean('tokenizer.ggml.add_space_prefix', true);
  const scores = listOf(metadata, 'tokenizer.ggml.scores', isNumber, vocabulary.tokens.length);
  const replace = (from: string, to: string): object => ({
    type: 'Replace',
    pattern: { String: from },
    content: to,
  });
  return {
    normalizer: {
      type: 'Sequence',
      normalizers: [...(hasPrefix ? [{ type: 'Prepend', prepend: '▁' }] : []), replace(' ', '▁')],
    },
    pre_tokenizer: null,
    decoder: {
      type: 'Sequence',
      decoders: [
        replace('▁', ' '),
        { type: 'ByteFallback' },
        { type: 'Fuse' },
        ...(hasPrefix ? [{ type: 'Strip', content: ' ', start: 1, stop: 0 }] : []),
      ],
    },
    model: { byte_fallback: true, unk_token: vocabulary.textOf('unknown') },
    merges: mergesByScore(vocabulary, scores),
    startsWithBos: true,
  };
}

const PIPELINES = new Map([
  ['llama', sentencePiece],
  ['gpt2', byteLevel],
]);

/** The tokens that are cut out of a text before the rest is split. */
function addedTokens(metadata: Fields, vocabulary: Vocabulary): object[] {
  const { unknown, control, userDefined } = TOKEN_TYPES;
  const stopIds = vocabulary.stopIds();
  // Phi-3's markers swallow the spaces after them, and a file shows that only by its name.
  const isPhi3 = /phi-?3/i.test(metadata.string('general.name', ''));
  return vocabulary.tokens.flatMap((content, id) => {
    const type = vocabulary.typeOf(id);
    if (content === '' || (type !== unknown && type !== control && type !== userDefined)) return [];
    const rstrip = isPhi3 && !['<unk>', '<s>', '<|endoftext|>'].includes(content);
    const special = type !== userDefined || stopIds.includes(id);
    return [{ id, content, special, rstrip, lstrip: false, single_word: false, normalized: false }];
  });
}

function postProcessor(metadata: Fields, vocabulary: Vocabulary, startsWithBos: boolean): object {
  const specials: Record<string, object> = {};
  const marker = (role: 'bos' | 'eos', fallback: boolean): object[] => {
    const id = vocabulary.idOf(role);
    if (id === undefined || !metadata.boolean(`tokenizer.ggml.add_${role}_token`, fallback)) {
      return [];
    }
    const text = defined(vocabulary.tokens[id]);
    specials[text] = { id: text, ids: [id], tokens: [text] };
    return [{ SpecialToken: { id: text, type_id: 0 } }];
  };
  const around = (id: string): object[] => [
    ...marker('bos', startsWithBos),
    { Sequence: { id, type_id: 0 } },
    ...marker('eos', false),
  ];
  return {
    type: 'TemplateProcessing',
    single: around('A'),
    pair: [...around('A'), ...around('B')],
    special_tokens: specials,
  };
}

/** Joins them with commas a few at a time, since as one object or string they would crowd the heap. */
function* joined<Item>(items: Iterable<Item>, jsonOf: (item: Item) => string): Generator<Buffer> {
  let [text, separator] = ['', ''];
  for (const item of items) {
    text += separator + jsonOf(item);
    separator = ',';
    if (text.length < PIECE_LENGTH) continue;
    yield Buffer.from(text);
    text = '';
  }
  yield Buffer.from(text);
}

export function tokenizerJsonOf(metadata: Fields, vocabulary: Vocabulary): Buffer {
  const pipelineOf = PIPELINES.get(metadata.string(TOKENIZER_KEY));
  if (!pipelineOf) throw metadata.unsupported(TOKENIZER_KEY, [...PIPELINES.keys()]);
  const { model, merges, startsWithBos, ...stages } = pipelineOf(metadata, vocabulary);
  const withoutLists = JSON.stringify({
    version: '1.0',
    added_tokens: addedTokens(metadata, vocabulary),
    ...stages,
    post_processor: postProcessor(metadata, vocabulary, startsWithBos),
    model: { type: 'BPE', ...model },
  });
  return Buffer.concat([
    Buffer.from(`${withoutLists.slice(0, -'}}'.length)},"vocab":{`),
    ...joined(vocabulary.tokens.entries(), ([id, token]) => `${JSON.stringify(token)}:${id}`),
    Buffer.from('},"merges":['),
    ...joined(merges, (merge) => JSON.stringify(merge)),
    Buffer.from(']}}'),
  ]);
}
