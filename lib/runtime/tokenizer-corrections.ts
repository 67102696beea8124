// @huggingface/tokenizers leans on JavaScript's idea of spaces, digits, words and lower case, which
// is not quite that of the Rust library that models are trained with. Its version is pinned, and
// test/runtime/tokenizer.test.js compares the two. (The Rust library's own Node binding aborts the
// process on a malformed file.)
import { RexError } from '../core/errors.js';
import { quote } from '../core/text.js';

/** A normaliser or pre-tokeniser of the library's. */
interface Stage {
  config?: {
    type?: string;
    lowercase?: boolean;
    handle_chinese_chars?: boolean;
    individual_digits?: boolean;
    behavior?: string;
    invert?: boolean;
  };
  pattern?: RegExp;
  normalizers?: (Stage | null)[];
  tokenizers?: (Stage | null)[];
  normalize?: (text: string) => string;
}

export interface Stages {
  readonly normalizer: Stage | null;
  readonly pre_tokenizer: Stage | null;
}

const IDEOGRAPHS_PAST_16_BITS =
  /[\u{20000}-\u{2A6DF}\u{2A700}-\u{2B81F}\u{2B920}-\u{2CEAF}\u{2F800}-\u{2FA1F}]/gu;

function stagesIn(stage: Stage | null): Stage[] {
  if (!stage) return [];
  return (stage.normalizers ?? stage.tokenizers)?.flatMap(stagesIn) ?? [stage];
}

function correctNormalizer(stage: Stage): void {
  const { type, lowercase, handle_chinese_chars: splitsIdeographs } = stage.config ?? {};
  const normalize = stage.normalize?.bind(stage);
  if (!normalize || (type !== 'BertNormalizer' && type !== 'Lowercase')) return;
  stage.normalize = (text) => {
    // JavaScript gives a word's last sigma its final form; the reference goes letter by letter.
    const lowered = lowercase || type === 'Lowercase' ? text.replaceAll('Σ', 'σ') : text;
    return normalize(splitsIdeographs ? lowered.replace(IDEOGRAPHS_PAST_16_BITS, ' $& ') : lowered);
  };
}

function correctPreTokenizer(stage: Stage, source: string): void {
  const { type, individual_digits: oneByOne, behavior, invert } = stage.config ?? {};
  if (type === 'Digits') {
    stage.pattern = oneByOne ? /\P{N}+|\p{N}/gu : /\P{N}+|\p{N}+/gu;
  } else if (type === 'ByteLevel' && stage.pattern) {
    const pattern = stage.pattern.source
      .replaceAll('\\s', '\\p{White_Space}')
      .replaceAll('\\S', '\\P{White_Space}');
    stage.pattern = new RegExp(pattern, stage.pattern.flags);
  } else if (
    type === 'Split' &&
    !(behavior === 'Removed' || (behavior === 'Isolated' && !invert))
  ) {
    const problem = `splits text with the behaviour ${quote(behavior)}, which Rex does not support`;
    throw new RexError('REX_UNSUPPORTED', `${source} ${problem}. Pass token ids in place of text.`);
  }
}

export function matchReference(tokenizer: Stages, source: string): void {
  for (const stage of stagesIn(tokenizer.normalizer)) correctNormalizer(stage);
  for (const stage of stagesIn(tokenizer.pre_tokenizer)) correctPreTokenizer(stage, source);
}
