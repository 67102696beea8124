import { truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';

import { expect } from 'chai';

import { rex, startRexServe } from '../support/processes.js';
import { copyOf, editJson, reference } from '../support/references.js';
import { freePort, startServer } from '../support/server.js';

const MODEL = 'llama-5/bf16-tied';
const PAGE = '<!DOCTYPE html>\n<html><body>Please sign in</body></html>'.padEnd(5000);
const POINTER = `version https://git-lfs.github.com/spec/v1\noid sha256:${'0'.repeat(64)}\nsize 300000\n`;

const serving = async (intercept) => (await startServer(reference(MODEL).folder, intercept)).url;

async function damaged(file, damage) {
  const folder = copyOf(MODEL);
  damage(join(folder, file));
  return (await startServer(folder)).url;
}

async function expectOneError(args, exitCode, pattern) {
  const { code, stdout, stderr } = await rex(args);
  expect(stderr)
    .to.match(/^error: [^\n]+\n(\(Did you mean .*\n)?$/)
    .and.match(pattern);
  expect({ code, stdout }).to.deep.equal({ code: exitCode, stdout: '' });
}

describe('rex gives one clear error, and exit code 1, for', () => {
  const page = { status: 200, headers: { 'content-type': 'text/html' }, body: PAGE };
  const cases = {
    'a server that is not there': [
      async () => `http://127.0.0.1:${await freePort()}`,
      /Cannot connect to .*server is running/,
    ],
    'a path that is not there': [
      () => 'no/such/folder',
      /config.json does not exist.*A model is a folder/,
    ],
    'an unknown scheme': [() => 'ftp://127.0.0.1/model', /cannot read ftp:\/\/ URLs/],
    'another format': [() => 'LICENSE', /LICENSE is in no format that Rex knows/],
    401: [
      async () => (await startRexServe(reference(MODEL).folder, ['--token', 'x'])).url,
      /401 Unauthorized. Set REX_AUTH_TOKEN/,
    ],
    404: [
      async () => `${await serving()}/wrong`,
      /wrong\/config.json answered 404 Not Found. Check the URL/,
    ],
    'an HTML page for everything': [() => serving(() => page), /is an HTML page.*raw files/],
    'an HTML page for the config': [
      () => serving(({ path }) => (path === '/config.json' ? page : undefined)),
      /config.json is an HTML page/,
    ],
    'an HTML page for the weights': [
      () => serving(({ range }) => range && page),
      /model.safetensors is an HTML page/,
    ],
    'a saved HTML page': [
      () => damaged('model.safetensors', (path) => writeFileSync(path, PAGE)),
      /is an HTML page/,
    ],
    'a Git LFS pointer': [
      () => damaged('model.safetensors', (path) => writeFileSync(path, POINTER)),
      /Git LFS pointer.*git lfs pull/,
    ],
    'a cut-off file': [
      () => damaged('model.safetensors', (path) => truncateSync(path, 100_000)),
      /is cut off: it has 100000 bytes/,
    ],
    'a missing tensor': [
      () => damaged('config.json', (path) => editJson(path, { tie_word_embeddings: false })),
      /"lm_head.weight" is missing/,
    ],
    'an unknown architecture': [
      () => damaged('config.json', (path) => editJson(path, { model_type: 'mamba' })),
      /Unknown architecture "mamba".*Supported: llama/,
    ],
    'a server that ignores Range': [
      () => serving(({ path }, replyTo) => replyTo({ path })),
      /ignores Range requests.*rex serve/,
    ],
  };
  for (const [name, [locate, pattern]] of Object.entries(cases)) {
    it(name, async () =>
      expectOneError(['run', await locate(), '--ids', '1,2', '--json'], 1, pattern),
    );
  }
});

describe('rex gives one clear error, and exit code 2, for', () => {
  const calls = {
    'run model': /Give --prompt TEXT/,
    'run model --prompt a --ids 1': /cannot be used with/,
    'run model --ids 1,x': /token ids, such as/,
    'run model --ids 1 --budget lots': /in --budget must be a size/,
    'run model --ids 1 --max-tokens 0': /maxTokens .* 1 or more/,
    'run model --ids 1 --budgett 1': /unknown option/,
    'run model --input a.npy --output b.txt': /b.txt must end in/,
    'run http://[ --ids 1': /not a valid URL/,
    'run model --ids 1 --min-p 2': /minP .* from 0 to 1/,
    'chat model --template-var x': /must be NAME=VALUE/,
    'serve --dir . --port 99999': /must be a port/,
    rnu: /unknown command/,
  };
  for (const [call, pattern] of Object.entries(calls)) {
    it(`rex ${call}`, () => expectOneError(call.split(' '), 2, pattern));
  }
});
