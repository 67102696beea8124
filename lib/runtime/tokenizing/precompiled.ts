// SentencePiece's normaliser: a double-array trie over UTF-8, whose leaves point to replacements.
// The layout is the trie's size in bytes, its 32-bit units, and texts that end in a zero byte.

// The Rust library looks up a whole grapheme if it is shorter than this, and else its characters.
const GRAPHEME_BYTES = 6;

const offsetOf = (unit: number): number => (unit >>> 10) << (unit & 0x200 ? 8 : 0);
const labelOf = (unit: number): number => unit & 0x800000ff;
const hasLeaf = (unit: number): boolean => (unit & 0x100) !== 0;

export function precompiled(base64: string): (text: string) => string {
  const map = Buffer.from(base64, 'base64');
  const textsStart = map.length < 4 ? Infinity : 4 + map.readUInt32LE(0);
  if (textsStart > map.length) throw new Error('its precompiled_charsmap is cut off');
  const unitAt = (index: number): number =>
    index >= 0 && 8 + 4 * index <= textsStart ? map.readUInt32LE(4 + 4 * index) : 0;

  /** For the shortest start of `key` that has one. */
  const replacementFor = (key: string): string | undefined => {
    let node = offsetOf(unitAt(0));
    for (const byte of Buffer.from(key)) {
      const unit = unitAt((node ^= byte));
      if (byte === 0 || labelOf(unit) !== byte) break;
      node ^= offsetOf(unit);
      if (!hasLeaf(unit)) continue;
      const start = textsStart + (unitAt(node) & 0x7fffffff);
      return map.toString('utf8', start, map.indexOf(0, start));
    }
    return undefined;
  };

  const segmenter = new Intl.Segmenter('en');
  const normalizeWord = (word: string): string =>
    Array.from(
      segmenter.segment(word),
      ({ segment }) =>
        (Buffer.byteLength(segment) < GRAPHEME_BYTES ? replacementFor(segment) : undefined) ??
        Array.from(segment, (letter) => replacementFor(letter) ?? letter).join(''),
    ).join('');
  // The segmenter's time grows with the square of a text's length, so it gets a word at a time.
  return (text) =>
    text
      .split(/(?=[ 。])/)
      .map(normalizeWord)
      .join('');
}
