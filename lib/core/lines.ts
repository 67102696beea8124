// A text that is read as it comes. Each line is decoded by itself, so that one spoils no other.
import { messageOf } from './errors.js';
import { formatSize, MiB } from './sizes.js';
import { decodeAs, type Encoding, encodingOf, withoutMark } from './text.js';

/** A line that cannot be read has a `problem` in the place of its text. */
export interface Line {
  /** From 1. */
  readonly number: number;
  readonly text?: string;
  readonly problem?: string;
}

const MOST_LINE_BYTES = 8 * MiB;
const [LF, CR] = [0x0a, 0x0d];

class Splitter {
  readonly unitBytes: number;
  #pieces: Uint8Array[] = [];
  #size = 0;
  #count = 0;
  #previousUnit = 0;

  constructor(private readonly encoding: Encoding) {
    this.unitBytes = encoding === 'utf-8' ? 1 : 2;
  }

  /** `chunk` is a whole number of code units. */
  *linesEndingIn(chunk: Buffer): Generator<Line> {
    let start = 0;
    for (let at = 0; at < chunk.length; at += this.unitBytes) {
      const unit = this.#unitAt(chunk, at);
      if (unit === CR || unit === LF) {
        this.#add(chunk.subarray(start, at));
        start = at + this.unitBytes;
        if (unit === CR || this.#previousUnit !== CR) yield this.#take();
      }
      this.#previousUnit = unit;
    }
    this.#add(chunk.subarray(start));
  }

  *lastLine(rest: Uint8Array): Generator<Line> {
    this.#add(rest);
    if (this.#size > 0) yield this.#take();
  }

  #unitAt(chunk: Buffer, at: number): number {
    if (this.unitBytes === 1) return chunk[at] ?? 0;
    return this.encoding === 'utf-16le' ? chunk.readUInt16LE(at) : chunk.readUInt16BE(at);
  }

  #add(piece: Uint8Array): void {
    if ((this.#size += piece.length) <= MOST_LINE_BYTES) this.#pieces.push(piece);
  }

  #take(): Line {
    const [number, pieces, size] = [++this.#count, this.#pieces, this.#size];
    [this.#pieces, this.#size] = [[], 0];
    if (size > MOST_LINE_BYTES) {
      return { number, problem: `Line ${number} is over ${formatSize(MOST_LINE_BYTES)}.` };
    }
    try {
      const text = decodeAs(this.encoding, Buffer.concat(pieces), `Line ${number}`);
      return { number, text: withoutMark(text) };
    } catch (error) {
      return { number, problem: messageOf(error) };
    }
  }
}

/** In any encoding, and with any line endings, that `decodeText` takes. */
export async function* readLines(chunks: AsyncIterable<Uint8Array>): AsyncGenerator<Line, void> {
  let splitter: Splitter | undefined;
  let rest = Buffer.alloc(0);
  for await (const chunk of chunks) {
    rest = Buffer.concat([rest, chunk]);
    // It takes two bytes to tell the encoding.
    if (!splitter && rest.length < 2) continue;
    splitter ??= new Splitter(encodingOf(rest));
    const whole = rest.length - (rest.length % splitter.unitBytes);
    yield* splitter.linesEndingIn(rest.subarray(0, whole));
    rest = rest.subarray(whole);
  }
  if (splitter) yield* splitter.lastLine(rest);
  else {
    splitter = new Splitter('utf-8');
    yield* [...splitter.linesEndingIn(rest), ...splitter.lastLine(Buffer.alloc(0))];
  }
}
