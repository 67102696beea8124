import { isUtf8 } from 'node:buffer';

import { messageOf, RexError } from './errors.js';

function encodingOf([first, second]: Uint8Array): string {
  if (first === 0xff && second === 0xfe) return 'utf-16le';
  if (first === 0xfe && second === 0xff) return 'utf-16be';
  // Without a mark, UTF-16 shows in the zero half of its first character.
  if (first && second === 0) return 'utf-16le';
  if (first === 0 && second) return 'utf-16be';
  return 'utf-8';
}

export function isUtf16(start: Uint8Array): boolean {
  return encodingOf(start) !== 'utf-8';
}

function firstLineNotUtf8(bytes: Uint8Array): number {
  const lines = Buffer.from(bytes).toString('latin1').split('\n');
  return lines.findIndex((line) => !isUtf8(Buffer.from(line, 'latin1'))) + 1;
}

function notText(source: string, problem: string): RexError {
  return new RexError('REX_BAD_FILE', `${source} ${problem}. Save it as UTF-8.`);
}

/** Decodes a text that starts with `start`, a piece at a time. */
function decoderFor(
  start: Uint8Array,
  source: string,
): (bytes: Uint8Array, isLast: boolean) => string {
  const encoding = encodingOf(start);
  const decoder = new TextDecoder(encoding, { fatal: true });
  return (bytes, isLast) => {
    let text: string;
    try {
      text = decoder.decode(bytes, { stream: !isLast });
    } catch {
      // A legacy code page cannot be told from another, so none is guessed.
      const place =
        encoding === 'utf-8' && bytes === start ? ` (line ${firstLineNotUtf8(bytes)})` : '';
      throw notText(source, `is not valid ${encoding.toUpperCase()}${place}`);
    }
    if (!text.includes('\0')) return text;
    throw notText(source, 'holds zero bytes, so it is binary or in another encoding');
  };
}

/**
 * The one way from bytes to text: UTF-8 or UTF-16, with or without a byte-order mark. Lines come
 * out ending in LF.
 */
export function decodeText(bytes: Uint8Array, source: string): string {
  return decoderFor(bytes, source)(bytes, true).replace(/\r\n?/g, '\n');
}

/** As `decodeText`, but gives each line as soon as it has come. */
export async function* decodeLines(
  chunks: AsyncIterable<Uint8Array>,
  source: string,
): AsyncGenerator<string, void> {
  let decode: ReturnType<typeof decoderFor> | undefined;
  let [undecoded, unfinished] = [Buffer.alloc(0), ''];
  for await (const chunk of chunks) {
    undecoded = Buffer.concat([undecoded, chunk]);
    // It takes two bytes to tell the encoding.
    if (!decode && undecoded.length < 2) continue;
    decode ??= decoderFor(undecoded, source);
    // A CR at the very end may be the first half of a CRLF.
    const lines = (unfinished + decode(undecoded, false)).split(/\r\n|\r(?!$)|\n/);
    [undecoded, unfinished] = [Buffer.alloc(0), lines.pop() ?? ''];
    yield* lines;
  }
  unfinished += (decode ?? decoderFor(undecoded, source))(undecoded, true);
  if (unfinished !== '') yield unfinished.replace(/[\r\n]$/, '');
}

/** As `decodeText`, for a large file: what is plain UTF-8 already is not copied, and keeps its CRs. */
export function asUtf8(bytes: Uint8Array, source: string): Uint8Array {
  const isPlain = encodingOf(bytes) === 'utf-8' && bytes[0] !== 0xef && isUtf8(bytes);
  return isPlain ? bytes : Buffer.from(decodeText(bytes, source));
}

/** Text from outside, for a message: its line breaks and escape codes must not reach a terminal. */
export function printable(text: string): string {
  return text.replace(/\p{Cc}+/gu, ' ');
}

export function parseJson(text: string, source: string): unknown {
  try {
    return JSON.parse(text);
  } catch (error) {
    // V8 quotes the file.
    const problem = printable(messageOf(error));
    throw new RexError('REX_BAD_FILE', `${source} is not valid JSON: ${problem}.`);
  }
}

export function nonBlankLines(text: string): string[] {
  return text.split('\n').filter((line) => line.trim() !== '');
}

/** A value from outside, short and escaped, for a message. */
export function quote(value: unknown): string {
  let text: string | undefined;
  try {
    text = typeof value === 'number' ? String(value) : JSON.stringify(value);
  } catch {
    // Too deeply nested, circular, or a BigInt: its type will do.
  }
  text ??= typeof value;
  return text.length > 120 ? `${text.slice(0, 120)}…` : text;
}

export function isYes(text: string): boolean {
  return /^(1|true|yes)$/i.test(text);
}

/** The last part of a path that may come from any system. */
export function fileNameOf(path: string): string {
  return path.replace(/.*[/\\]/s, '');
}
