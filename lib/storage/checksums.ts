import { createHash } from 'node:crypto';

import type * as Crc32 from '@node-rs/crc32';

import { requireNative } from '../core/package.js';

export interface Checksum {
  readonly algorithm: 'md5' | 'crc32c' | 'sha256';
  readonly hex: string;
}

export interface Digest {
  update(bytes: Uint8Array): void;
  /** Call it once. */
  finish(): Checksum;
}

const HEX_DIGITS = { md5: 32, crc32c: 8, sha256: 64 };

/** Nothing, unless the text has the form of such a checksum. */
export function parseChecksum(
  algorithm: Checksum['algorithm'],
  text: string | undefined,
  encoding: 'hex' | 'base64',
): Checksum | undefined {
  const hex = encoding === 'hex' ? (text ?? '') : Buffer.from(text ?? '', encoding).toString('hex');
  const isSound = hex.length === HEX_DIGITS[algorithm] && /^[\da-f]+$/i.test(hex);
  return isSound ? { algorithm, hex: hex.toLowerCase() } : undefined;
}

export function toBase64({ hex }: Checksum): string {
  return Buffer.from(hex, 'hex').toString('base64');
}

export function startDigest(algorithm: Checksum['algorithm']): Digest {
  if (algorithm !== 'crc32c') {
    const hash = createHash(algorithm);
    return {
      update: (bytes) => hash.update(bytes),
      finish: () => ({ algorithm, hex: hash.digest('hex') }),
    };
  }
  const { crc32c } = requireNative('@node-rs/crc32') as typeof Crc32;
  let state = 0;
  return {
    update(bytes) {
      if (bytes.length > 0) state = crc32c(bytes, state);
    },
    finish: () => ({ algorithm, hex: state.toString(16).padStart(HEX_DIGITS.crc32c, '0') }),
  };
}

export function checksumOf(
  algorithm: Checksum['algorithm'],
  ...parts: readonly Uint8Array[]
): Checksum {
  const digest = startDigest(algorithm);
  for (const part of parts) digest.update(part);
  return digest.finish();
}

/** Says how they differ, if they do. A store that gives no checksum contradicts none. */
export function mismatch(stored: Checksum | undefined, found: Checksum): string | undefined {
  if (stored === undefined || stored.hex === found.hex) return undefined;
  return `its ${found.algorithm} is ${found.hex} here and ${stored.hex} in the store`;
}
