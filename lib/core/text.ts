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

function firstLineNotUtf8(bytes: Uint8Array): number {
  const lines = Buffer.from(bytes).toString('latin1').split('\n');
  return lines.findIndex((line) => !isUtf8(Buffer.from(line, 'latin1'))) + 1;
}

/**
 * The one place where bytes become text: UTF-8 or UTF-16, with or without a byte-order mark. Lines
 * come out ending in LF.
 */
export function decodeText(bytes: Uint8Array, source: string): string {
  const encoding = encodingOf(bytes);
  const refuse = (problem: string): RexError =>
    new RexError('REX_BAD_FILE', `${source} ${problem}. Save it as UTF-8.`);
  let text: string;
  try {
    text = new TextDecoder(encoding, { fatal: true }).decode(bytes);
  } catch {
    // A legacy code page cannot be told from another, so none is guessed.
    const place = encoding === 'utf-8' ? ` (line ${firstLineNotUtf8(bytes)})` : '';
    throw refuse(`is not valid ${encoding.toUpperCase()}${place}`);
  }
  if (text.includes('\0')) throw refuse('holds zero bytes, so it is binary or in another encoding');
  return text.replace(/\r\n?/g, '\n');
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
