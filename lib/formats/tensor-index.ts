import type { Dtype } from '../core/tensor.js';
import type { PinnedFile } from '../storage/folder.js';

/** A dense, row-major tensor that lies in storage. */
export interface StoredTensor {
  readonly name: string;
  readonly dtype: Dtype;
  readonly shape: readonly number[];
  readonly file: PinnedFile;
  readonly offset: number;
  readonly bytes: number;
}

/** What every checkpoint format comes down to. */
export type TensorIndex = ReadonlyMap<string, StoredTensor>;
