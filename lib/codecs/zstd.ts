import type Binding from 'zstd-napi/binding.js';

import { requireNative } from '../core/package.js';

const { CCtx, CParameter, DCtx } = requireNative('zstd-napi/binding.js') as typeof Binding;
const [general, entropyOnly, decoder] = [new CCtx(), new CCtx(), new DCtx()];
// Chance matches between exponents cost more than they save: 0.68 of the size, against 0.66.
entropyOnly.setParameter(CParameter.compressionLevel, 1);
entropyOnly.setParameter(CParameter.hashLog, 6);
entropyOnly.setParameter(CParameter.minMatch, 7);

export function compress(input: Uint8Array, output: Uint8Array, isNoisy: boolean): number {
  return (isNoisy ? entropyOnly : general).compress2(output, input);
}

export function decompress(input: Uint8Array, output: Uint8Array): void {
  const count = decoder.decompress(output, input);
  if (count !== output.length) throw new Error(`it holds ${count} bytes, not ${output.length}`);
}
