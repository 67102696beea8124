import type { Tokenizer } from './tokenizer.js';

// A token's text can depend on those before it: a leading space, or the rest of a character.
const CONTEXT_TOKENS = 4;
const INCOMPLETE = /\uFFFD$/;

/** Turns tokens into text as they come. It holds back half a character, and half a stop string. */
export class TextStream {
  /** Whether a stop string has appeared. Neither it nor what follows is ever given out. */
  hasStopped = false;
  #context: number[];
  #undecoded: number[] = [];
  /** How much of the text of `#undecoded` has been passed on already. */
  #givenLength = 0;
  #heldBack = '';

  constructor(
    private readonly tokenizer: Pick<Tokenizer, 'decode'>,
    prompt: readonly number[],
    private readonly stops: readonly string[],
  ) {
    this.#context = prompt.slice(-CONTEXT_TOKENS);
  }

  /** The text that is now certain. */
  push(id: number): string {
    this.#undecoded.push(id);
    const text = this.#newText();
    // A token may end one character and begin the next.
    const whole = text.replace(INCOMPLETE, '');
    const addition = whole.slice(this.#givenLength);
    this.#givenLength += addition.length;
    // Tokens with no text of their own are kept until some follows, or the context would be lost.
    if (text !== '' && whole === text) {
      [this.#context, this.#givenLength] = [this.#undecoded.splice(0), 0];
    }
    return this.#release(addition);
  }

  /** Whatever was still held back. */
  finish(): string {
    const text = this.hasStopped ? '' : this.#release(this.#newText().slice(this.#givenLength));
    return text + this.#heldBack;
  }

  #newText(): string {
    const before = this.tokenizer.decode(this.#context);
    const after = this.tokenizer.decode([...this.#context, ...this.#undecoded]);
    // A context that starts inside a character decodes differently once more bytes follow.
    return after.startsWith(before)
      ? after.slice(before.length)
      : this.tokenizer.decode(this.#undecoded);
  }

  #release(addition: string): string {
    const text = this.#heldBack + addition;
    const stopAt = Math.min(
      ...this.stops.map((stop) => text.indexOf(stop)).filter((at) => at >= 0),
    );
    this.hasStopped = stopAt !== Infinity;
    let end = this.hasStopped ? stopAt : 0;
    while (
      !this.hasStopped &&
      end < text.length &&
      !this.stops.some((stop) => stop.startsWith(text.slice(end)))
    ) {
      end++;
    }
    this.#heldBack = this.hasStopped ? '' : text.slice(end);
    return text.slice(0, end);
  }
}
