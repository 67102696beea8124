// Files that ask for more than docs/limits.md allows, each with what its refusal must say.
import { deflateRawSync } from 'node:zlib';

import { encodeGguf } from '../support/gguf.js';

const latin1 = (text) => Buffer.from(text, 'latin1');
const repeated = (text, count) => Buffer.alloc(text.length * count, text, 'latin1');
const joined = (...parts) =>
  Buffer.concat(parts.flat().map((part) => (typeof part === 'string' ? latin1(part) : part)));
const uint = (bytes) => (value) => Buffer.from(BigUint64Array.of(BigInt(value)).buffer, 0, bytes);
const [uint16, uint32, uint64] = [2, 4, 8].map(uint);
const zeros = (count) => Buffer.alloc(count);

/** An entry is a name and its content. All `copies` of the last one share its bytes. */
function zip(entries, { copies = 1, statedSize } = {}) {
  const [bodies, directory] = [[], []];
  let offset = 0;
  for (const [index, [name, content]] of entries.entries()) {
    const packed = deflateRawSync(content, { level: 1 });
    const isLast = index === entries.length - 1;
    const size = (isLast && statedSize) || content.length;
    const sizes = joined(uint16(8), zeros(8), uint32(packed.length), uint32(size));
    const fields = joined(
      'PK\x01\x02',
      zeros(6),
      sizes,
      uint16(name.length),
      zeros(12),
      uint32(offset),
    );
    for (let copy = 0; copy < (isLast ? copies : 1); copy++) {
      directory.push(
        fields,
        latin1(copy === 0 ? name : String(copy).padEnd(name.length, '_').slice(0, name.length)),
      );
    }
    bodies.push(joined('PK\x03\x04', zeros(4), sizes, zeros(4), packed));
    offset += bodies.at(-1).length;
  }
  const listing = Buffer.concat(directory);
  return joined(
    bodies,
    listing,
    'PK\x05\x06',
    zeros(8),
    uint32(listing.length),
    uint32(offset),
    zeros(2),
  );
}

const safetensors = (...header) => joined(uint64(joined(...header).length), ...header);
const torchZip = (...pickle) => zip([['m/data.pkl', joined('\x80\x02', ...pickle, '.')]]);
const pt2 = (graph, options) =>
  zip(
    [
      ['m/archive_format', latin1('pt2')],
      ['m/data/weights/model_weights_config.json', latin1('{}')],
      ['m/models/model.json', graph],
    ],
    options,
  );
const npy = (shape) => {
  const header = `{'descr': '<f4', 'fortran_order': False, 'shape': (${shape}), }`;
  return joined('\x93NUMPY\x02\x00', uint32(header.length), header);
};

/** Each list holds the one before it twice. */
const DOUBLING = joined(']', repeated('2\x86', 60));
const TENSOR = 'ctorch._utils\n_rebuild_tensor_v2\n)R';

/** An HDF5 file whose root group has `count` members, each of them the next group. */
function hdf5Groups(levels, count) {
  const bytes = 400 + 40 * count;
  const groups = Array.from({ length: levels }, (_, level) => {
    const at = 96 + level * bytes;
    const members = level + 1 < levels ? count : 0;
    const header = joined(
      '\x01',
      zeros(7),
      uint32(24),
      zeros(4),
      uint16(17),
      uint16(16),
      zeros(4),
      uint64(at + 80),
      uint64(at + 40),
    );
    const heap = joined('HEAP', zeros(4), uint64(8), zeros(8), uint64(at + 72), 'a', zeros(7));
    const tree = joined('TREE', zeros(2), uint16(1), zeros(24), uint64(at + 120));
    const member = joined(zeros(8), uint64(at + bytes), zeros(24));
    const leaf = joined('SNOD', zeros(2), uint16(members), Array(members).fill(member));
    return Buffer.concat([header, heap, tree, leaf], bytes);
  });
  return joined(
    '\x89HDF\r\n\x1a\n',
    zeros(5),
    '\x08\x08',
    zeros(49),
    uint64(96),
    zeros(24),
    groups,
  );
}

/** By file name: how to make it, and the refusal. */
export const BOMBS = {
  'values.safetensors': [
    () => safetensors('{"a":[', repeated('{},', 33e6), '0]}'),
    /over 5 million values/,
  ],
  'nested.safetensors': [() => safetensors('{"a":', repeated('[', 99e6)), /nested over 512 deep/],
  'dimensions.safetensors': [
    () =>
      safetensors('{"a":{"dtype":"U8","data_offsets":[0,0],"shape":[', repeated('1,', 4e6), '0]}}'),
    /lacks a sound/,
  ],
  'overflow.safetensors': [
    () =>
      safetensors(`{"a":{"dtype":"U8","data_offsets":[0,0],"shape":[0,${2 ** 40},${2 ** 40}]}}`),
    /lacks a sound/,
  ],
  'values.json': [
    () => joined('{"format":"rex","chunks":[', repeated('[],', 33e6), '0]}'),
    /over 5 million values/,
  ],
  'strings.json': [() => repeated('""', 49e6), /over 5 million values/],
  'large.json': [() => repeated(' ', 101e6), /at most 100 MB/],
  'lists.gguf': [
    () => joined(encodeGguf({ a: new Int32Array(3e6), b: new Int32Array(3e6) })),
    /over 4,000,000 items/,
  ],
  'header.gguf': [
    () => joined(encodeGguf({ a: Array(1010).fill('x'.repeat(1e5)) })),
    /header is over 100 MB/,
  ],
  'overflow.gguf': [
    () =>
      joined(encodeGguf({}, [{ name: 'a', type: 0, shape: [2 ** 32, 2 ** 32], bytes: zeros(0) }])),
    /cannot be float32/,
  ],
  'entries.npz': [() => zip([['a.npy', zeros(0)]], { copies: 1.5e6 }), /over 250,000 entries/],
  'overlapping.npz': [() => zip([['a.npy', zeros(1e7)]], { copies: 1000 }), /entries overlap/],
  'overflow.npz': [() => zip([['a.npy', npy([2 ** 40, 2 ** 40])]]), /not describe a plain array/],
  'header.npz': [() => zip([['a.npy', npy('1,'.repeat(2e7))]]), /header is over 10 kB/],
  'inflating.pt2': [() => pt2(repeated(' ', 300e6)), /over 100 MB/],
  'understated.pt2': [
    () => pt2(repeated('[', 300e6), { statedSize: 1000 }),
    /nested over 512 deep/,
  ],
  'values.pt2': [() => pt2(joined('[', repeated('0,', 49e6))), /over 5 million values/],
  'numbers.pt2': [() => pt2(repeated('NaN', 33e6)), /over 100,000 numbers/],
  'steps.pt': [() => torchZip(repeated('N', 99e6)), /over 5,000,000 steps/],
  'dictionaries.pt': [() => torchZip(repeated('}', 5e6)), /objects in its pickle/],
  'memo.pt': [() => torchZip('N', repeated('\x94', 5e6)), /objects in its pickle/],
  'integer.pt': [() => torchZip('\x8b', uint32(99e6), repeated('\x01', 99e6)), /no tensors/],
  'doubling.pt': [() => torchZip(DOUBLING), /places to look/],
  'wide.pt': [
    () => torchZip('(', repeated('N', 3e6), 't', repeated('2\x86', 20)),
    /items to look through/,
  ],
  'cycle.pt': [() => torchZip(']2a'), /nested over 64 deep/],
  'names.pt': [
    () => torchZip('}X', uint32(1e6), repeated('x', 1e6), TENSOR, 's', repeated('2\x86', 15)),
    /characters in its names/,
  ],
  'keys.pth': [
    () => joined('\x80\x02\x8a\x0a\x6c\xfc\x9c\x46\xf9\x20\x6a\xa8\x50\x19.N.N.N.', DOUBLING, '.'),
    /storage that nothing uses/,
  ],
  'values.msgpack': [
    () =>
      joined(
        '\x81\xa1a',
        repeated('\x9f', 3),
        '\xdc\xff\xff',
        repeated(`\x9f${'\0'.repeat(15)}`, 65_535),
      ),
    /over 250,000 values/,
  ],
  'nested.msgpack': [() => repeated('\x81\xa1a', 1e6), /nested over 64 deep/],
  'doubling.h5': [() => hdf5Groups(60, 2), /group with two names/],
  'nested.h5': [() => hdf5Groups(100, 1), /nested over 64 deep/],
  'deflated.keras': [
    () => zip([['model.weights.h5', hdf5Groups(1, 0)]]),
    /compressed after Keras wrote it/,
  ],
};
