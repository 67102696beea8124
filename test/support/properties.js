import fc from 'fast-check';

import { RexError } from 'rex-framework';

/** Seeded, so that a run never differs from the last. */
export function forAll(arbitraries, check, numRuns = 300) {
  return fc.assert(
    fc.asyncProperty(...arbitraries, async (...values) => void (await check(...values))),
    { seed: 1, numRuns },
  );
}

/** `bytes` with a few of its first `within` bytes changed, and perhaps its end cut off. */
export function damaged(bytes, within) {
  const change = fc.tuple(
    fc.nat(within - 1),
    fc.oneof(fc.nat(255), fc.integer({ min: 44, max: 57 })),
  );
  return fc
    .tuple(fc.array(change, { maxLength: 4 }), fc.option(fc.nat(bytes.length), { freq: 2 }))
    .map(([changes, end]) => {
      const copy = Buffer.from(bytes);
      for (const [position, value] of changes) copy[position] = value;
      return copy.subarray(0, end ?? undefined);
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
