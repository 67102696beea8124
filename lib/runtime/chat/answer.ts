import type { Token } from '../generate.js';
import type { Tokenizer } from '../tokenizer.js';
import type { Message } from './messages.js';

/**
 * Collects an answer. gpt-oss writes one as several messages, each after a header that names its
 * channel, and only the channel `final` is the answer itself.
 */
export class Answer {
  readonly #parts = { content: '', thinking: '' };
  readonly #headerStarts: (number | undefined)[];
  readonly #headerEnd: number | undefined;
  #part: 'content' | 'thinking' = 'content';
  /** Set while one is being written. */
  #header: string | undefined;

  constructor(tokenizer: Pick<Tokenizer, 'specialId'>) {
    this.#headerEnd = tokenizer.specialId('<|message|>');
    const marks = this.#headerEnd === undefined ? [] : ['<|start|>', '<|channel|>'];
    this.#headerStarts = marks.map((mark) => tokenizer.specialId(mark));
  }

  /** As the chat template wants it back. */
  get message(): Message {
    const { content, thinking } = this.#parts;
    return { role: 'assistant', content, ...(thinking !== '' && { thinking }) };
  }

  /** Gives the text to show, in which a blank line takes a header's place. */
  add({ id, text }: Token): string {
    if (this.#headerStarts.includes(id)) this.#header ??= '';
    if (this.#header === undefined) {
      this.#parts[this.#part] += text;
      return text;
    }
    this.#header += text;
    if (id !== this.#headerEnd) return '';
    const gap = this.#parts[this.#part] === '' ? '' : '\n\n';
    this.#part = this.#header.includes('final') ? 'content' : 'thinking';
    this.#header = undefined;
    return gap;
  }
}
