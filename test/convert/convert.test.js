import { createHash, randomBytes } from 'node:crypto';
import { existsSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';

import { expect } from 'chai';

import { Journal } from '#lib/convert/journal.js';
import { encodeSafetensors } from '#lib/formats/safetensors.js';

import { cosine, expectClose, expectError } from '../support/assertions.js';
import { scratchFolder } from '../support/cleanup.js';
import { converted, digestsOf, manifestIn } from '../support/conversions.js';
import { openFolder } from '../support/folders.js';
import { itWithNginx, startNginx } from '../support/nginx.js';
import { rex, startProgram, startRex, waitFor } from '../support/processes.js';
import {
  budgetOf,
  int64,
  load,
  PYTHON,
  reference,
  ROOT,
  smallestBudget,
} from '../support/references.js';
import { NEVER, startServer } from '../support/server.js';

const TIED = 'llama-5/bf16-tied';
const chunkFiles = (folder) => readdirSync(join(folder, 'weights')).sort();

async function expectTokens(name, location, options) {
  const { prompt, greedy } = reference(name);
  const { ids, metrics } = await (await load(location, options)).generate(prompt, { maxTokens: 4 });
  expect(ids).to.deep.equal(greedy.slice(0, 4));
  expect(metrics.peakResidentBytes).to.be.at.most(metrics.budgetBytes);
  return metrics;
}

describe('rex convert', () => {
  for (const compression of ['none', 'zstd', 'lz4']) {
    for (const name of ['f32-shards', 'bf16-tied', 'f16-odd']) {
      it(`keeps the weights and logits of ${name}, with ${compression}`, async () => {
        const { folder, prompt, logits } = reference(`llama-5/${name}`);
        const { url } = await startServer(await converted(folder, { compression }));
        expect(await digestsOf(url)).to.deep.equal(await digestsOf(folder));
        expectClose(
          (await (await load(url)).run({ input_ids: int64([prompt]) })).outputs.logits.data,
          logits,
        );
        for (const budget of [await smallestBudget(url), '1GB']) {
          await expectTokens(`llama-5/${name}`, url, budgetOf(budget));
        }
      });
    }

    it(`writes chunks that Python reads by the manual alone, with ${compression}`, async () => {
      const { folder } = reference('llama-5/f16-odd');
      const output = await converted(folder, { compression, chunkBytes: 3000 });
      const { stdout, stderr } = await startProgram(PYTHON, [
        join(ROOT, 'test', 'convert', 'read_converted.py'),
        output,
      ]).exited;
      expect(stdout, stderr).to.not.equal('');
      expect(JSON.parse(stdout)).to.deep.equal(await digestsOf(folder));
      expect(
        manifestIn(output).chunks.filter(({ decodedBytes }) => decodedBytes > 3000),
      ).to.deep.equal([]);
    });
  }

  it('keeps chunks of many LZ4 blocks, some of which do not compress', async () => {
    const source = join(scratchFolder(), 'mixed.safetensors');
    const data = Buffer.concat([randomBytes(600_000), Buffer.alloc(600_000)]);
    writeFileSync(
      source,
      Buffer.concat(encodeSafetensors({ bytes: { dtype: 'uint8', shape: [data.length], data } })),
    );
    const output = await converted(source, { compression: 'lz4', chunkBytes: 2e6 });
    const { stdout } = await startProgram(PYTHON, [
      join(ROOT, 'test', 'convert', 'read_converted.py'),
      output,
    ]).exited;
    expect(manifestIn(output).chunks[0].size).to.be.within(600_000, 620_000);
    for (const digests of [JSON.parse(stdout), await digestsOf(output)]) {
      expect(digests).to.deep.equal(await digestsOf(source));
    }
  });

  it('names its chunks in order, with their hashes, and lays them out in execution order', async () => {
    const output = await converted(reference('llama-5/no-gqa').folder, { modelId: 'mine' });
    const { model, chunks, tensors } = manifestIn(output);
    expect(model).to.include({ id: 'mine', family: 'llama', framework: 'safetensors' });
    expect(chunks.map(({ path }) => path)).to.deep.equal(
      chunkFiles(output).map((name) => `weights/${name}`),
    );
    expect(chunks[1]).to.include({ path: 'weights/chunk_001.bin', offset: 0 });
    expect(chunks[1].sha256).to.equal(
      createHash('sha256')
        .update(readFileSync(join(output, chunks[1].path)))
        .digest('hex'),
    );
    const order = tensors
      .toSorted((a, b) => a.offset - b.offset)
      .map(({ name }) => name.split('.').at(-2));
    expect(order.slice(0, 7)).to.deep.equal([
      'embed_tokens',
      'input_layernorm',
      'q_proj',
      'k_proj',
      'v_proj',
      'o_proj',
      'post_attention_layernorm',
    ]);
    expect(order.at(-1)).to.equal('lm_head');
  });

  it("takes the tokenizer and pooling along, and fetches what it plans to, by the server's count", async () => {
    const demo = reference('trained/demo');
    const server = await startServer(await converted(demo.folder, { compression: 'zstd' }));
    const runtime = await load(server.url);
    expect((await runtime.generate(demo.prompt, { maxTokens: 32 })).text).to.equal(demo.text);
    const before = server.bytesSent;
    await runtime.generate([1], { maxTokens: 10 });
    expect((server.bytesSent - before) / 10 / runtime.info.bytesPerPass).to.be.within(1, 1.06);

    const minilm = reference('trained/minilm');
    const { embeddings } = await (await load(await converted(minilm.folder))).embed(minilm.texts);
    for (const [row, vector] of embeddings.entries()) {
      expect(cosine(vector, minilm.embeddings[row])).to.be.at.least(0.9999);
    }
  });

  itWithNginx('goes from one server to another', async () => {
    const target = await startNginx(scratchFolder());
    const source = await startServer(reference(TIED).folder);
    await converted(source.url, { output: `${target.url}/model`, compression: 'zstd' });
    await expectTokens(TIED, `${target.url}/model`);
  });

  it('leaves no manifest when it is killed, and a second run reads only the rest', async () => {
    const { folder } = reference('trained/demo');
    const server = await startServer(folder, () =>
      server.bytesSent > 3e6 ? NEVER : new Promise((go) => setTimeout(go, 300)),
    );
    const output = scratchFolder();
    const args = ['convert', server.url, '--output', output, '--compression', 'zstd', '--json'];
    const { child, exited } = startRex(args);
    await waitFor(
      () =>
        server.bytesSent > 3e6 &&
        Object.keys(JSON.parse(readFileSync(join(output, 'conversion-progress.json'))).chunks)
          .length > 4,
    );
    child.kill('SIGKILL');
    await exited;
    expect(existsSync(join(output, 'manifest.json'))).to.equal(false);
    await expectError(load(output), 'REX_NOT_FOUND');

    writeFileSync(join(output, 'weights', 'chunk_001.bin'), 'spoiled in between');
    Object.assign(server, { intercept: () => undefined, bytesSent: 0 });
    const { resumedChunks, modelBytes } = JSON.parse((await rex(args)).stdout);
    expect(resumedChunks).to.be.above(3);
    expect(server.bytesSent).to.be.below(modelBytes - 3 * 100_000);
    expect(await digestsOf(output)).to.deep.equal(await digestsOf(folder));
    expect(
      readdirSync(output, { recursive: true }).filter((name) => /tmp|progress/.test(name)),
    ).to.deep.equal([]);
  });

  it('keeps the old model whole until the new one is, and then clears it away', async () => {
    const output = await converted(reference(TIED).folder);
    const other = 'llama-5/no-gqa';
    const controller = new AbortController();
    const onProgress = ({ doneBytes }) => doneBytes > 100_000 && controller.abort('enough');
    const { signal } = controller;
    expect(
      await converted(reference(other).folder, { output, signal, onProgress }).catch(
        (error) => error,
      ),
    ).to.equal('enough');
    await expectTokens(TIED, output);

    await converted(reference(other).folder, { output });
    await expectTokens(other, output);
    expect(chunkFiles(output)).to.have.length(manifestIn(output).chunks.length);
  });

  it('takes up a journal of version 1, if it is of the same source and options', async () => {
    const { folder } = await openFolder(join(ROOT, 'test', 'fixtures', 'conversion-progress-v1'));
    const recovered = async (fingerprint) =>
      (await Journal.open(folder, fingerprint)).recover(0, new Uint8Array(1000));
    expect(await recovered('same')).to.include({ path: 'weights/chunk_000.bin', size: 294 });
    expect(await recovered('other')).to.equal(undefined);
  });

  it("will not overwrite another tool's manifest", async () => {
    const output = scratchFolder();
    writeFileSync(join(output, 'manifest.json'), '{"name": "a web app"}');
    await expectError(
      converted(reference(TIED).folder, { output }),
      'REX_INVALID_ARGUMENT',
      /not Rex's/,
    );
  });
});
