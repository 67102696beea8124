import { readFileSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';

import { expect } from 'chai';

import { decodeSafetensors, encodeSafetensors } from '#lib/formats/safetensors.js';

import { expectError } from '../support/assertions.js';
import { scratchFolder } from '../support/cleanup.js';
import { copyOf, editJson, load, reference } from '../support/references.js';
import { startServer } from '../support/server.js';

const [SINGLE, SHARDED] = ['llama-5/bf16-tied', 'llama-5/f32-shards'];
const INDEX = 'model.safetensors.index.json';

async function expectTokensOf(name, location, options) {
  const { prompt, greedy } = reference(name);
  const { ids } = await (await load(location, options)).generate(prompt, { maxTokens: 4 });
  expect(ids, String(location)).to.deep.equal(greedy.slice(0, 4));
}

async function editTensors(path, edit) {
  const tensors = await decodeSafetensors(readFileSync(path), path);
  edit(tensors);
  writeFileSync(path, Buffer.concat(encodeSafetensors(tensors)));
}

describe('Hugging Face folders', () => {
  it('are found from the folder or any of its main files, by path or URL', async () => {
    const folder = copyOf(SINGLE);
    const { url } = await startServer(join(folder, '..'));
    const web = `${url}/${folder.split(/[/\\]/).at(-1)}`;
    const weights = join(folder, 'model.safetensors');
    for (const location of [
      folder,
      weights,
      pathToFileURL(folder),
      web,
      `${web}/`,
      `${web}/config.json`,
      `${web}/model.safetensors`,
    ]) {
      await expectTokensOf(SINGLE, location);
    }
    await expectTokensOf(SHARDED, join(reference(SHARDED).folder, INDEX));
  });

  it('may keep their weights at another base URL', async () => {
    const [folder, elsewhere] = [copyOf(SINGLE), scratchFolder()];
    renameSync(join(folder, 'model.safetensors'), join(elsewhere, 'model.safetensors'));
    await expectError(load(folder), 'REX_NOT_FOUND', /has none of model.safetensors, /);
    await expectTokensOf(SINGLE, folder, {
      storage: { baseUrl: (await startServer(elsewhere)).url },
    });
  });

  it('take a tensor from the shard that the index names, and from no other', async () => {
    const folder = copyOf(SHARDED);
    const owners = JSON.parse(readFileSync(join(folder, INDEX))).weight_map;
    const name = 'model.layers.1.input_layernorm.weight';
    const others = new Set(Object.values(owners).filter((shard) => shard !== owners[name]));
    expect(others.size).to.be.above(2);
    for (const shard of others) {
      await editTensors(join(folder, shard), (tensors) => {
        tensors[name] = { dtype: 'float32', shape: [64], data: new Float32Array(64).fill(99) };
      });
    }
    await expectTokensOf(SHARDED, folder);

    await editTensors(join(folder, owners[name]), (tensors) => delete tensors[name]);
    await expectError(
      load(folder),
      'REX_BAD_FILE',
      /input_layernorm.weight" is missing from .* shard index/,
    );
  });

  it('cannot reach outside through the index', async () => {
    const folder = copyOf(SHARDED);
    editJson(join(folder, INDEX), { weight_map: { x: '../model.safetensors' } });
    await expectError(load(folder), 'REX_BAD_FILE', /leads outside/);
  });

  it('may keep tied weights under either name', async () => {
    const folder = copyOf(SINGLE);
    await editTensors(join(folder, 'model.safetensors'), (tensors) => {
      tensors['lm_head.weight'] = tensors['model.embed_tokens.weight'];
      delete tensors['model.embed_tokens.weight'];
    });
    await expectTokensOf(SINGLE, folder);
  });

  it('may have tensors at odd offsets', async () => {
    const path = join(copyOf(SINGLE), 'model.safetensors');
    const file = readFileSync(path);
    const end = 8 + file.readUInt32LE(0);
    file.writeUInt32LE(end - 8 + 1);
    writeFileSync(
      path,
      Buffer.concat([file.subarray(0, end), Buffer.from(' '), file.subarray(end)]),
    );
    await expectTokensOf(SINGLE, path);
  });

  it('may have a config saved on Windows', async () => {
    const path = join(copyOf(SINGLE), 'config.json');
    const text = `\uFEFF${readFileSync(path, 'utf8').replaceAll('\n', '\r\n')}`;
    for (const encoding of ['utf8', 'utf16le']) {
      writeFileSync(path, text, encoding);
      await expectTokensOf(SINGLE, path);
    }
  });

  it("may have Python's NaN and Infinity in a config, where no number is read", async () => {
    const path = join(copyOf(SINGLE), 'config.json');
    const text = readFileSync(path, 'utf8');
    writeFileSync(path, text.replace('{', '{"limits": [-Infinity, NaN], "note": "\\" NaN",'));
    await expectTokensOf(SINGLE, path);
    writeFileSync(path, text.replace(/("rms_norm_eps": )[^,]+/, '$1NaN'));
    await expectError(load(path), 'REX_BAD_FILE', /"rms_norm_eps" .* is "NaN"; it must be/);
  });

  it('are read from a bucket that answers 403 for missing files', async () => {
    const { url } = await startServer(reference(SHARDED).folder, (request, replyTo) =>
      replyTo(request).status === 404
        ? { status: 403, headers: { 'content-type': 'application/xml' } }
        : undefined,
    );
    await expectTokensOf(SHARDED, url);
  });

  it('are refused when the config does not fit the weights, or a shard is gone', async () => {
    const folder = copyOf(SHARDED);
    const config = join(folder, 'config.json');
    editJson(config, { intermediate_size: 161 });
    await expectError(
      load(folder),
      'REX_BAD_FILE',
      /gate_proj.weight.* has shape \[160, 64\], not \[161, 64\]/,
    );
    editJson(config, { hidden_size: '64' });
    await expectError(
      load(folder),
      'REX_BAD_FILE',
      /"hidden_size" .* is "64"; it must be a positive integer/,
    );
    editJson(config, { hidden_size: 64, num_hidden_layers: 1e12 });
    await expectError(load(folder), 'REX_BAD_FILE', /num_hidden_layers/);
    rmSync(
      join(folder, JSON.parse(readFileSync(join(folder, INDEX))).weight_map['lm_head.weight']),
    );
    await expectError(load(folder), 'REX_BAD_FILE', /model-0000\d-of.* is missing/);
  });
});
