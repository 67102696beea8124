import { messageOf, RexError } from '../core/errors.js';
import type { Fields } from '../core/fields.js';
import { printable } from '../core/text.js';
import type { ModelFiles } from '../formats/checkpoint.js';
import { type Message, messagesForTemplate } from './chat/messages.js';
import { type ChatTemplate, findTemplate, renderTemplate } from './chat/template.js';
import { readDescription } from './tokenizing/description.js';
import type { Pipeline } from './tokenizing/pipeline.js';

export const TOKENIZER_FILE = 'tokenizer.json';

/** Text to ids and back, as transformers' AutoTokenizer does it. */
export class Tokenizer {
  /** By whether there are tools, for which a model may have a template of its own. */
  readonly #templates = new Map<boolean, ChatTemplate>();

  private constructor(
    private readonly pipeline: Pipeline,
    private readonly files: ModelFiles,
    private readonly config: Fields,
  ) {}

  static async load(files: ModelFiles, signal?: AbortSignal): Promise<Tokenizer> {
    try {
      const description = await readDescription(files, TOKENIZER_FILE, signal);
      const { Pipeline } = await import('./tokenizing/pipeline.js');
      return new Tokenizer(new Pipeline(description), files, description.config);
    } catch (cause) {
      if (cause instanceof RexError || signal?.aborted) throw cause;
      const problem = `is not a usable tokenizer: ${printable(messageOf(cause))}`;
      throw new RexError('REX_BAD_FILE', `${files.describe(TOKENIZER_FILE)} ${problem}.`, {
        cause,
      });
    }
  }

  /** With the special tokens that the model expects around a text. */
  encode(text: string): number[] {
    const { before, after } = this.pipeline.surround;
    return [...before, ...this.pipeline.encode(text), ...after];
  }

  /** The prompt for the next answer. The template writes all the special tokens that it needs. */
  async encodeChat(
    messages: readonly Message[],
    variables: Readonly<Record<string, unknown>> = {},
    signal?: AbortSignal,
  ): Promise<number[]> {
    const all = {
      ...this.pipeline.names,
      ...{ tools: null, documents: null, add_generation_prompt: true },
      ...variables,
      messages: messagesForTemplate(messages),
    };
    const template = await this.chatTemplate(Array.isArray(variables.tools), signal);
    return this.pipeline.encode(await renderTemplate(template, all, { signal }));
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
    const { after } = this.pipeline.surround;
    return [...ids.slice(0, Math.max(0, length - after.length)), ...after];
  }

  /** Leaves out special tokens, and ids past the tokenizer's own vocabulary. */
  decode(ids: readonly number[]): string {
    return this.pipeline.decode(ids);
  }

  /** What one token stands for in the middle of a text, be it a special one. */
  spell(id: number): string {
    const lead = this.pipeline.encode('a');
    return this.pipeline.decode([...lead, id], true).slice(this.pipeline.decode(lead, true).length);
  }

  /** The id of a special token such as `<|im_end|>`, if `text` is one. */
  specialId(text: string): number | undefined {
    const token = this.pipeline.added.get(text);
    return token?.isSpecial ? token.id : undefined;
  }
}
