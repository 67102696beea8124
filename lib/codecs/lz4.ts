// LZ4 frames, made of lz4-napi's blocks. Its own frame functions would allocate whatever a hostile
// frame expands to; a block says its size first, and needs little memory outside the budget.
import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import { MessageChannel } from 'node:worker_threads';

import type * as Lz4 from 'lz4-napi';

import { requireNative } from '../core/package.js';
import { KiB } from '../core/sizes.js';

const { compressSync, uncompressSync } = requireNative('lz4-napi') as typeof Lz4;

// The magic number; independent blocks and no checksums; blocks of 256 KiB; the header's checksum.
const FRAME_HEADER = Buffer.from('04224d18' + '60' + '50' + 'fb', 'hex');
const BLOCK_BYTES = 256 * KiB;
const IS_STORED = 2 ** 31;
const PREFIX_BYTES = 4;

// The library's results would pile up by the hundred megabytes before the garbage collector came.
// A buffer that is sent to a closed port is freed at once, but the compressor's cannot be sent.
const { port1: nowhere } = new MessageChannel();
nowhere.close();
let collector: (() => void) | undefined;

/** Of this thread's small heap, which takes a few milliseconds. Only `rex convert` comes here. */
function collectGarbage(): void {
  if (!collector) setFlagsFromString('--expose-gc');
  (collector ??= runInNewContext('gc') as () => void)();
}

function asBuffer(bytes: Uint8Array): Buffer {
  return Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length);
}

/** `prefixed` is a block after four bytes that may be overwritten. Fills `output` exactly. */
export function decompressBlock(prefixed: Uint8Array, output: Uint8Array): void {
  asBuffer(prefixed).writeUInt32LE(output.length);
  const result = uncompressSync(prefixed);
  if (result.length !== output.length) throw new Error('one of its LZ4 blocks is short');
  asBuffer(output).fill(result);
  nowhere.postMessage(null, [result.buffer as ArrayBuffer]);
}

export function compress(input: Uint8Array, output: Uint8Array): number {
  collectGarbage();
  const frame = asBuffer(output);
  let end = FRAME_HEADER.copy(frame);
  for (let start = 0; start < input.length; start += BLOCK_BYTES) {
    const raw = asBuffer(input).subarray(start, start + BLOCK_BYTES);
    const packed = compressSync(raw).subarray(PREFIX_BYTES);
    const block = packed.length < raw.length ? packed : raw;
    end = frame.writeUInt32LE(block.length + (block === raw ? IS_STORED : 0), end);
    end += block.copy(frame, end);
  }
  return frame.writeUInt32LE(0, end);
}

/** Takes frames as `compress` writes them, and spoils its input. */
export function decompress(input: Uint8Array, output: Uint8Array): void {
  const frame = asBuffer(input);
  if (!FRAME_HEADER.equals(frame.subarray(0, FRAME_HEADER.length))) {
    throw new Error('it is not an LZ4 frame of the kind that Rex writes');
  }
  let position = FRAME_HEADER.length;
  for (let start = 0; start < output.length; start += BLOCK_BYTES) {
    const target = output.subarray(start, start + BLOCK_BYTES);
    const field = frame.readUInt32LE(position);
    const prefixed = frame.subarray(position, (position += PREFIX_BYTES + (field % IS_STORED)));
    if (field < IS_STORED) decompressBlock(prefixed, target);
    else if (prefixed.length - PREFIX_BYTES === target.length) {
      asBuffer(target).fill(prefixed.subarray(PREFIX_BYTES));
    } else throw new Error('one of its LZ4 blocks is short');
  }
  if (frame.readUInt32LE(position) !== 0) throw new Error('its LZ4 frame is too long');
}
