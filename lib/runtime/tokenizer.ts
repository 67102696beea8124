import { messageOf, RexError } from '../core/errors.js';
import type { ModelFiles } from '../formats/checkpoint.js';
import { readJson } from '../formats/json-file.js';
import { matchReference, type Stages } from './tokenizer-corrections.js';

export const TOKENIZER_FILE = 'tokenizer.json';

// The library's own declarations do not resolve as ES modules, so the part in use is typed here.
interface Library extends Stages {
  encode(text: string, options?: { add_special_tokens: boolean }): { ids: number[] };
  decode(ids: number[], options: Record<string, boolean>): string;
  id_to_token(id: number): string | undefined;
}

interface LibraryModule {
  Tokenizer: new (description: unknown, settings: object) => Library;
}

/** Text to ids and back, as tokenizer.json describes it. */
export class Tokenizer {
  private constructor(private readonly library: Library) {}

  static async load(folder: ModelFiles, signal?: AbortSignal): Promise<Tokenizer> {
    const [description, { Tokenizer: Library }] = await Promise.all([
      readJson(folder, TOKENIZER_FILE, signal),
      import('@huggingface/tokenizers') as Promise<LibraryModule>,
    ]);
    const source = folder.describe(TOKENIZER_FILE);
    let library: Library;
    try {
      library = new Library(description, {});
    } catch (cause) {
      throw new RexError(
        'REX_BAD_FILE',
        `${source} is not a usable tokenizer: ${messageOf(cause)}`,
        { cause },
      );
    }
    matchReference(library, source);
    return new Tokenizer(library);
  }

  /** With the special tokens that the model expects around a text. */
  encode(text: string): number[] {
    return this.library.encode(text).ids;
  }

  /** Cuts the end off the text, but keeps the special tokens that follow it. */
  truncate(ids: readonly number[], length: number): number[] {
    const [bare = NaN] = this.library.encode('a', { add_special_tokens: false }).ids.slice(-1);
    const sample = this.encode('a');
    const suffix = sample.slice(sample.lastIndexOf(bare) + 1);
    return [...ids.slice(0, Math.max(0, length - suffix.length)), ...suffix];
  }

  /** Leaves out special tokens, and ids past the tokenizer's own vocabulary. */
  decode(ids: readonly number[]): string {
    const known = ids.filter((id) => this.library.id_to_token(id) !== undefined);
    if (known.length === 0) return '';
    return this.library.decode(known, {
      skip_special_tokens: true,
      clean_up_tokenization_spaces: false,
    });
  }
}
