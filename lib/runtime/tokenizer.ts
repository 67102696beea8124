import { messageOf, RexError } from '../core/errors.js';
import type { Fields } from '../core/fields.js';
import type { ModelFiles } from '../formats/checkpoint.js';
import { readJson } from '../formats/json-file.js';
import { type Message, messagesForTemplate } from './chat/messages.js';
import { type ChatTemplate, findTemplate, renderTemplate } from './chat/template.js';
import { namedTokens, readTokenizerConfig } from './tokenizing/config.js';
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
  /** By whether there are tools, for which a model may have a template of its own. */
  readonly #templates = new Map<boolean, ChatTemplate>();

  private constructor(
    private readonly library: Library,
    private readonly files: ModelFiles,
    private readonly config: Fields,
  ) {}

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
    return new Tokenizer(library, folder, await readTokenizerConfig(folder, signal));
  }

  /** With the special tokens that the model expects around a text. */
  encode(text: string): number[] {
    return this.library.encode(text).ids;
  }

  /** The prompt for the next answer. The template writes all the special tokens that it needs. */
  async encodeChat(
    messages: readonly Message[],
    variables: Readonly<Record<string, unknown>> = {},
    signal?: AbortSignal,
  ): Promise<number[]> {
    const all = {
      ...namedTokens(this.config),
      ...{ tools: null, documents: null, add_generation_prompt: true },
      ...variables,
      messages: messagesForTemplate(messages),
    };
    const template = await this.chatTemplate(Array.isArray(variables.tools), signal);
    const text = await renderTemplate(template, all, { signal });
    return this.library.encode(text, { add_special_tokens: false }).ids;
  }

  /** Fetched on first use. */
  async chatTemplate(hasTools: boolean, signal?: AbortSignal): Promise<ChatTemplate> {
    const template =
      this.#templates.get(hasTools) ??
      (await findTemplate(this.files, this.config, hasTools, signal));
    this.#templates.set(hasTools, template);
    return template;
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
