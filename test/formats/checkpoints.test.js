import { readFileSync } from 'node:fs';
import { join } from 'node:path';

import { expect } from 'chai';

import { inMemory } from '#lib/formats/derived-files.js';
import { readWeightsFile } from '#lib/formats/weights-file.js';

import { expectError } from '../support/assertions.js';
import { converted, digestsOf, manifestIn } from '../support/conversions.js';
import { load, reference } from '../support/references.js';
import { startServer } from '../support/server.js';

const { folder, contents } = reference('checkpoints');
const read = (bytes) => readWeightsFile(inMemory(bytes, 'x'));

describe('checkpoints of other formats', () => {
  for (const [name, expected] of Object.entries(contents)) {
    it(`${name} gives its writer's tensors bit for bit, by range and once converted`, async () => {
      const url = `${(await startServer(folder)).url}/${name}`;
      expect(await digestsOf(url)).to.deep.equal(expected);
      expect(
        await digestsOf(
          await converted(join(folder, name), { compression: 'lz4', chunkBytes: 50_000 }),
        ),
      ).to.deep.equal(expected);
    });
  }

  it('store tied tensors once', async () => {
    const { tensors } = manifestIn(await converted(join(folder, 'views.pt')));
    const offsetOf = (name) => tensors.find((tensor) => tensor.name === name).offset;
    expect(offsetOf('tied')).to.equal(offsetOf('whole'));
  });

  for (const name of ['bin', 'bin-shards']) {
    it(`a Hugging Face folder with only pytorch_model.bin runs in place: ${name}`, async () => {
      const model = reference(`checkpoints/${name}`);
      const runtime = await load((await startServer(model.folder)).url);
      expect((await runtime.generate(model.prompt, { maxTokens: 12 })).ids).to.deep.equal(
        model.greedy,
      );
    });
  }

  it('refuse a pickle that calls a function', async () => {
    await expectError(
      converted(join(folder, 'calls.pt')),
      'REX_UNSUPPORTED',
      /calls "__builtin__.print", and Rex runs no code/,
    );
    const system = Buffer.from('\x80\x02cos\nsystem\nU\x04true\x85R.', 'latin1');
    await expectError(read(system), 'REX_UNSUPPORTED', /calls "os.system"/);
  });

  it('refuse what is cut off, compressed in HDF5, or of another framework', async () => {
    for (const name of ['views.pt', 'legacy.pth', 'arrays.npz', 'arrays.msgpack', 'many.h5']) {
      await expectError(
        read(readFileSync(join(folder, name)).subarray(0, -100)),
        'REX_BAD_FILE',
        /cut off/,
      );
    }
    await expectError(
      converted(join(folder, 'chunked.h5')),
      'REX_UNSUPPORTED',
      /"x" chunked or compressed/,
    );
    await expectError(
      converted(join(folder, 'views.pt'), { framework: 'jax' }),
      'REX_INVALID_ARGUMENT',
      /pytorch file/,
    );
  });
});
