import { createHash } from 'node:crypto';

import fc from 'fast-check';

import { RexError } from 'rex-framework';

/** `npm run test:fuzz` sets it. Each property is then tried for that long, from a new seed. */
export const FUZZ_SECONDS = Number(process.env.REX_TEST_FUZZ_SECONDS ?? 0);

/** Seeded, so that a run never differs from the last. */
export function forAll(arbitraries, check, numRuns = 300) {
  const fuzzing = { numRuns: Infinity, interruptAfterTimeLimit: 1000 * FUZZ_SECONDS };
  return fc.assert(
    fc.asyncProperty(...arbitraries, async (...values) => void (await check(...values))),
    FUZZ_SECONDS > 0 ? fuzzing : { seed: 1, numRuns },
  );
}

/** Gives a function whose numbers, from 0 up to 1, depend only on `seed`. */
export function seededRandom(seed) {
  let state = createHash('sha256').update(String(seed)).digest().readUInt32LE() || 1;
  return () => {
    state ^= state << 13;
    state ^= state >>> 17;
    state ^= state << 5;
    return (state >>> 0) / 2 ** 32;
  };
}

// As the bytes of a length or an offset, in either order.
const EXTREMES = [
  '0000',
  'ffff',
  'ffffffff',
  'ffffff7f',
  '00000080',
  '7fffffff',
  'ff'.repeat(8),
  '00'.repeat(8),
  '0000000000002000',
];

/** `bytes` with a few changes to its first `within` bytes or its last 300, and perhaps cut off. */
export function damaged(bytes, within) {
  const last = bytes.length - 1;
  const place = fc.oneof(
    { arbitrary: fc.noBias(fc.nat(Math.min(within - 1, last))), weight: 3 },
    fc.noBias(fc.integer({ min: Math.max(0, last - 300), max: last })),
  );
  const patch = fc.oneof(
    fc.nat(255).map((byte) => Buffer.of(byte)),
    fc.integer({ min: 44, max: 57 }).map((digit) => Buffer.of(digit)),
    fc.constantFrom(...EXTREMES).map((hex) => Buffer.from(hex, 'hex')),
    fc.tuple(place, fc.nat(40)).map(([from, length]) => bytes.subarray(from, from + length)),
  );
  const end = fc.oneof({ arbitrary: fc.constant(undefined), weight: 7 }, fc.nat(bytes.length));
  return fc.tuple(fc.array(fc.tuple(place, patch), { maxLength: 4 }), end).map(([changes, end]) => {
    const copy = Buffer.from(bytes);
    for (const [position, value] of changes) value.copy(copy, position);
    return copy.subarray(0, end);
  });
}

const JUNK = fc.oneof(
  fc.integer({ min: -2, max: 70 }),
  fc.constantFrom(2 ** 31, 2 ** 32, 2 ** 53 - 1, 1e300, 0.5, '', '__proto__', undefined, [[]], {
    toString: 0,
    valueOf: 0,
  }),
  fc.jsonValue({ maxDepth: 1 }),
);

/** `json` with a few of its values gone, or replaced by junk or by others of its own. */
export function mangled(json) {
  const [text, values] = [JSON.stringify(json), []];
  JSON.parse(text, (_key, value) => (values.push(value), value));
  const place = fc.noBias(fc.nat(values.length - 2));
  const change = fc.tuple(
    place,
    fc.oneof(
      { arbitrary: JUNK, weight: 3 },
      place.map((at) => values[at]),
    ),
  );
  return fc.array(change, { minLength: 1, maxLength: 3 }).map((changes) => {
    let count = -1;
    const replacements = new Map(changes);
    const replace = (_key, value) => (replacements.has(++count) ? replacements.get(count) : value);
    return JSON.parse(JSON.stringify(JSON.parse(text, replace)));
  });
}

/** A parser may accept its input, or refuse it with Rex's own error, and nothing else. */
export async function acceptsOrRefuses(parse) {
  try {
    return await parse();
  } catch (error) {
    if (error instanceof RexError) return undefined;
    throw error;
  }
}
