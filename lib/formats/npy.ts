// NumPy's format for one array: a magic string, a Python dict literal, and the bytes.
import { RexError } from '../core/errors.js';
import {
  byteSize,
  bytesOf,
  type Dtype,
  formatShape,
  isShape,
  type Tensor,
  tensorOver,
} from '../core/tensor.js';
import { quote } from '../core/text.js';

const MAGIC = '\x93NUMPY';
// NumPy's own default limit.
const MOST_HEADER_BYTES = 10_000;

const DESCRIPTORS = new Map<Dtype, string>([
  ['float64', '<f8'],
  ['float32', '<f4'],
  ['float16', '<f2'],
  ['int64', '<i8'],
  ['int32', '<i4'],
  ['int16', '<i2'],
  ['int8', '|i1'],
  ['uint8', '|u1'],
  ['bool', '|b1'],
]);

/** A column-major array's bytes, in row-major order. */
function toRowMajor(data: Uint8Array, shape: readonly number[], itemBytes: number): Uint8Array {
  const result = new Uint8Array(data.length);
  for (let item = 0; item < data.length / itemBytes; item++) {
    let rest = item;
    let position = 0;
    for (const length of shape) {
      position = position * length + (rest % length);
      rest = Math.floor(rest / length);
    }
    result.set(data.subarray(item * itemBytes, (item + 1) * itemBytes), position * itemBytes);
  }
  return result;
}

export function decodeNpy(bytes: Uint8Array, address: string): Tensor {
  const malformed = (problem: string): RexError =>
    new RexError('REX_BAD_FILE', `${address} is not a valid .npy file: ${problem}.`);
  const file = Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length);
  if (file.length < 12 || file.toString('latin1', 0, 6) !== MAGIC) {
    throw malformed('it does not start like one');
  }
  const lengthBytes = file[6] === 1 ? 2 : 4;
  const headerBytes = file.readUIntLE(8, lengthBytes);
  if (headerBytes > MOST_HEADER_BYTES) throw malformed('its header is over 10 kB');
  const dataStart = 8 + lengthBytes + headerBytes;
  const header = file.toString('latin1', 8 + lengthBytes, dataStart);

  const descriptor = /'descr':\s*'([^']*)'/.exec(header)?.[1];
  const order = /'fortran_order':\s*(True|False)/.exec(header)?.[1];
  const lengths = /'shape':\s*\(([\d,\s]*)\)/.exec(header)?.[1];
  const shape = lengths === undefined ? undefined : (lengths.match(/\d+/g) ?? []).map(Number);
  if (descriptor === undefined || order === undefined || !isShape(shape)) {
    throw malformed('its header does not describe a plain array');
  }
  const dtype = [...DESCRIPTORS].find(([, known]) => known === descriptor)?.[0];
  if (dtype === undefined) {
    const advice = `Save it as one of ${[...DESCRIPTORS.keys()].join(', ')}, little-endian.`;
    throw new RexError(
      'REX_UNSUPPORTED',
      `${address} has the dtype ${quote(descriptor)}. ${advice}`,
    );
  }
  const data = file.subarray(dataStart);
  if (dataStart > file.length || data.length !== byteSize(dtype, shape)) {
    throw malformed(
      `its ${data.length} bytes of data do not fit ${dtype} of shape ${formatShape(shape)}`,
    );
  }
  const ordered = order === 'True' ? toRowMajor(data, shape, byteSize(dtype, [])) : data;
  return tensorOver(dtype, shape, new Uint8Array(ordered).buffer);
}

/** The file's content, in parts that share the tensor's memory. */
export function encodeNpy(tensor: Tensor): Uint8Array[] {
  const descriptor = DESCRIPTORS.get(tensor.dtype);
  if (descriptor === undefined) {
    throw new RexError(
      'REX_UNSUPPORTED',
      `.npy cannot hold ${tensor.dtype}. Save to .safetensors.`,
    );
  }
  const shape = tensor.shape.map((length) => `${length},`).join(' ');
  const dictionary = `{'descr': '${descriptor}', 'fortran_order': False, 'shape': (${shape}), }`;
  const start = Buffer.alloc(Math.ceil((dictionary.length + 11) / 64) * 64, ' ');
  start.write(`${MAGIC}\x01\x00`, 'latin1');
  start.writeUInt16LE(start.length - 10, 8);
  start.write(dictionary, 10, 'latin1');
  start.write('\n', start.length - 1);
  return [start, bytesOf(tensor)];
}
