// The input, cut into blocks of lines: the unit that shares passes, is saved, and goes to a worker.
import { type Line, readLines } from '../core/lines.js';
import { MiB } from '../core/sizes.js';

// Of text. A block of long lines ends early.
const MOST_BLOCK_BYTES = 16 * MiB;

/** Those that are not blank. */
export async function* linesOf(chunks: AsyncIterable<Uint8Array>): AsyncGenerator<Line> {
  for await (const line of readLines(chunks)) if (line.text?.trim() !== '') yield line;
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
