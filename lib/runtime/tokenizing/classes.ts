// transformers 5 does not always run tokenizer.json as it is written. For some tokenizer classes
// it keeps the vocabulary, and builds the rest anew from tokenizer_config.json.
import type { Fields } from '../../core/fields.js';

export interface TokenizerClass {
  readonly modelType: string;
  /** For the keys that tokenizer_config.json leaves out. */
  readonly tokens: Readonly<Record<string, string>>;
  /** The keys of tokenizer.json that it replaces. Those of `model` go beside the vocabulary. */
  readonly stages: (config: Fields, written: Fields) => { model?: object; [key: string]: unknown };
  /** The tokens that go before and after a text, whatever tokenizer.json says. */
  readonly around?: readonly [string, string];
}

const MARK = '▁';
const END_OF_TEXT = '<|endoftext|>';
const QWEN2_WORDS =
  "(?i:'s|'t|'re|'ve|'m|'ll|'d)|[^\\r\\n\\p{L}\\p{N}]?\\p{L}+|\\p{N}| ?[^\\s\\p{L}\\p{N}]+[\\r\\n]*|\\s*[\\r\\n]+|\\s+(?!\\S)|\\s+";
const UNMARK = [
  { type: 'Replace', pattern: { String: MARK }, content: ' ' },
  { type: 'ByteFallback' },
  { type: 'Fuse' },
];

const byteLevel = (config: Fields, splits: boolean): object => ({
  type: 'ByteLevel',
  add_prefix_space: config.boolean('add_prefix_space', false),
  use_regex: splits,
});

const CLASSES: Record<string, TokenizerClass> = {
  LlamaTokenizer: {
    modelType: 'BPE',
    tokens: { bos_token: '<s>', eos_token: '</s>', unk_token: '<unk>' },
    stages(config) {
      const prepends = config.boolean('add_prefix_space', true);
      const where = config.boolean('legacy', false) ? 'always' : 'first';
      const strip = { type: 'Strip', content: ' ', start: prepends ? 1 : 0, stop: 0 };
      return {
        normalizer: null,
        pre_tokenizer: {
          type: 'Metaspace',
          replacement: MARK,
          prepend_scheme: prepends ? where : 'never',
          split: false,
        },
        model: { byte_fallback: true },
        decoder: { type: 'Sequence', decoders: [...UNMARK, strip] },
      };
    },
  },
  GemmaTokenizer: {
    modelType: 'BPE',
    tokens: {
      bos_token: '<bos>',
      eos_token: '<eos>',
      unk_token: '<unk>',
      pad_token: '<pad>',
      mask_token: '<mask>',
    },
    stages: () => ({
      normalizer: { type: 'Replace', pattern: { String: ' ' }, content: MARK },
      pre_tokenizer: null,
      model: { byte_fallback: true, fuse_unk: true, unk_token: '<unk>' },
      decoder: { type: 'Sequence', decoders: UNMARK },
    }),
  },
  Qwen2Tokenizer: {
    modelType: 'BPE',
    tokens: { eos_token: END_OF_TEXT, unk_token: END_OF_TEXT, pad_token: END_OF_TEXT },
    stages: (config) => ({
      normalizer: { type: 'NFC' },
      pre_tokenizer: {
        type: 'Sequence',
        pretokenizers: [
          { type: 'Split', pattern: { Regex: QWEN2_WORDS } },
          byteLevel(config, false),
        ],
      },
      decoder: { type: 'ByteLevel' },
    }),
  },
  GPT2Tokenizer: {
    modelType: 'BPE',
    tokens: { bos_token: END_OF_TEXT, eos_token: END_OF_TEXT, unk_token: END_OF_TEXT },
    stages: (config) => ({
      normalizer: null,
      pre_tokenizer: byteLevel(config, true),
      decoder: { type: 'ByteLevel' },
    }),
  },
  XLMRobertaTokenizer: {
    modelType: 'Unigram',
    tokens: {
      bos_token: '<s>',
      eos_token: '</s>',
      unk_token: '<unk>',
      pad_token: '<pad>',
      mask_token: '<mask>',
    },
    around: ['bos_token', 'eos_token'],
    stages(config, written) {
      const scheme = config.boolean('add_prefix_space', true) ? 'always' : 'never';
      const metaspace = { type: 'Metaspace', replacement: MARK, prepend_scheme: scheme };
      const normalizer = written.object('normalizer');
      const map = [normalizer, ...normalizer.objects('normalizers')]
        .find((stage) => stage.raw('type') === 'Precompiled')
        ?.raw('precompiled_charsmap');
      return {
        normalizer: map === undefined ? null : { type: 'Precompiled', precompiled_charsmap: map },
        pre_tokenizer: {
          type: 'Sequence',
          pretokenizers: [{ type: 'WhitespaceSplit' }, metaspace],
        },
        model: { unk_id: 3 },
        decoder: metaspace,
      };
    },
  },
  BertTokenizer: {
    modelType: 'WordPiece',
    tokens: {
      unk_token: '[UNK]',
      sep_token: '[SEP]',
      pad_token: '[PAD]',
      cls_token: '[CLS]',
      mask_token: '[MASK]',
    },
    around: ['cls_token', 'sep_token'],
    stages: (config, written) => ({
      normalizer: {
        type: 'BertNormalizer',
        clean_text: true,
        handle_chinese_chars: config.boolean('tokenize_chinese_chars', true),
        strip_accents: config.raw('strip_accents'),
        lowercase: config.boolean('do_lower_case', true),
      },
      pre_tokenizer: { type: 'BertPreTokenizer' },
      model: { unk_token: written.object('model').raw('unk_token') },
      decoder: { type: 'WordPiece', prefix: '##', cleanup: true },
    }),
  },
};

/** By `model_type`: the class to use if the files name none. */
const USUAL: [RegExp, string][] = [
  [/^gemma/, 'GemmaTokenizer'],
  [/^qwen/, 'Qwen2Tokenizer'],
  [/^gpt2$/, 'GPT2Tokenizer'],
  [/^xlm-roberta$/, 'XLMRobertaTokenizer'],
  [/^bert$/, 'BertTokenizer'],
];
const AS_WRITTEN: unknown[] = ['PreTrainedTokenizerFast', 'TokenizersBackend'];
/** For these, transformers does not believe the class that the files name. */
const OVERRULED = ['mistral', 'mixtral', 'phi3', 'qwen2'];

function isByteLevel(stage: Fields): boolean {
  const inner = [...stage.objects('pretokenizers'), ...stage.objects('decoders')];
  return stage.raw('type') === 'ByteLevel' || inner.some(isByteLevel);
}

/**
 * The class that AutoTokenizer would choose, if it is one that rebuilds. Files that ask to be run
 * as written, as a GGUF's do, always are; transformers would overrule even them for Qwen2.
 */
export async function chooseClass(
  config: Fields,
  written: Fields,
  readModelConfig: () => Promise<Fields>,
): Promise<TokenizerClass | undefined> {
  if (AS_WRITTEN.includes(config.raw('tokenizer_class'))) return undefined;
  const modelConfig = await readModelConfig();
  const modelType = modelConfig.string('model_type', '');
  const declared = config.string('tokenizer_class', modelConfig.string('tokenizer_class', ''));
  const name =
    declared === '' || OVERRULED.includes(modelType)
      ? USUAL.find(([types]) => types.test(modelType))?.[1]
      : declared.replace(/Fast$/, '');
  const isMisnamed =
    name === 'LlamaTokenizer' &&
    ['pre_tokenizer', 'decoder'].some((key) => isByteLevel(written.object(key)));
  return name !== undefined && Object.hasOwn(CLASSES, name) && !isMisnamed
    ? CLASSES[name]
    : undefined;
}
