// The input, cut into blocks of lines: the unit that shares passes, is saved, and goes to a worker.
import { isUtf8 } from 'node:buffer';

import { formatSize, MiB } from '../core/sizes.js';
import { decodeLines, isUtf16 } from '../core/text.js';

/** A line that cannot be read has a `problem` in the place of its text. */
export interface Line {
  /** From 1, with blank lines counted. */
  readonly number: number;
  readonly text?: string;
  readonly problem?: string;
}

const MOST_LINE_BYTES = 8 * MiB;
// Of text. A block of long lines ends early.
const MOST_BLOCK_BYTES = 16 * MiB;
const [LF, CR] = [0x0a, 0x0d];

function lineOf(pieces: readonly Uint8Array[], size: number): Omit<Line, 'number'> {
  if (size > MOST_LINE_BYTES) {
    return { problem: `The line is over ${formatSize(MOST_LINE_BYTES)}.` };
  }
  const bytes = Buffer.concat(pieces);
  // Files that were joined have a byte-order mark at the start of each.
  if (isUtf8(bytes)) return { text: bytes.toString().replace(/^\ufeff/, '') };
  return { problem: 'The line is not valid UTF-8. Save the file as that.' };
}

/** Each line is decoded by itself, so that a damaged one spoils no other. */
async function* utf8Lines(chunks: AsyncIterable<Uint8Array>): AsyncGenerator<Omit<Line, 'number'>> {
  let [pieces, size, previous] = [[] as Uint8Array[], 0, 0];
  const add = (piece: Uint8Array): void => {
    if ((size += piece.length) <= MOST_LINE_BYTES) pieces.push(piece);
  };
  for await (const chunk of chunks) {
    let start = 0;
    for (let at = 0; at < chunk.length; previous = chunk[at++] ?? 0) {
      if (chunk[at] !== LF && chunk[at] !== CR) continue;
      add(chunk.subarray(start, at));
      start = at + 1;
      if (chunk[at] === CR || previous !== CR) yield lineOf(pieces, size);
      [pieces, size] = [[], 0];
    }
    add(chunk.subarray(start));
  }
  yield lineOf(pieces, size);
}

export async function* linesOf(
  chunks: AsyncGenerator<Uint8Array>,
  source: string,
): AsyncGenerator<Line> {
  const first = await chunks.next();
  if (first.done) return;
  async function* all(): AsyncGenerator<Uint8Array> {
    yield first.value;
    yield* chunks;
  }
  let number = 0;
  for await (const found of isUtf16(first.value) ? decodeLines(all(), source) : utf8Lines(all())) {
    const line = { number: ++number, ...(typeof found === 'string' ? { text: found } : found) };
    if (line.text?.trim() !== '') yield line;
  }
}

export async function* blocksOf(lines: AsyncIterable<Line>, size: number): AsyncGenerator<Line[]> {
  let [block, bytes] = [[] as Line[], 0];
  for await (const line of lines) {
    bytes += line.text?.length ?? 0;
    if (block.push(line) < size && bytes < MOST_BLOCK_BYTES) continue;
    yield block;
    [block, bytes] = [[], 0];
  }
  if (block.length > 0) yield block;
}
