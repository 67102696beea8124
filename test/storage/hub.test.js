import { createHash, randomBytes } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';

import { expect } from 'chai';

import { expectError } from '../support/assertions.js';
import { certificate } from '../support/certificate.js';
import { scratchFolder, setEnvironment } from '../support/cleanup.js';
import { openFolder, readRange, readText } from '../support/folders.js';
import { startInternet } from '../support/internet.js';
import { mockHub } from '../support/mocks/hub.js';
import { startProgram, waitFor } from '../support/processes.js';
import { load, PYTHON } from '../support/references.js';

const FILES = {
  'config.json': '{}',
  'a b/é+#.txt': 'odd',
  'a b/c': 'c',
  'model.bin': randomBytes(200_000),
};
const readAt = async (location, settings) =>
  readText((await openFolder(location, settings)).folder, 'config.json');

async function hubWith(options) {
  const hub = mockHub(options);
  return { ...hub, sha: hub.commit(FILES), internet: await startInternet(hub.hosts) };
}

describe('the Hugging Face Hub', () => {
  it('is mocked well enough for huggingface_hub to read from', async () => {
    const { sha, token } = await hubWith({ access: 'gated' });
    const env = {
      HF_ENDPOINT: 'https://hub.example.test',
      HF_TOKEN: token,
      HF_HUB_OFFLINE: '0',
      HF_HOME: scratchFolder(),
      SSL_CERT_FILE: certificate().certPath,
    };
    const script = new URL('read_hub.py', import.meta.url).pathname;
    const { stdout, stderr, code } = await startProgram(
      PYTHON,
      [decodeURI(script), scratchFolder()],
      { env },
    ).exited;
    expect(code, stderr).to.equal(0);
    const mapped = (of) =>
      Object.fromEntries(Object.entries(FILES).map(([key, bytes]) => [key, of(bytes)]));
    expect(JSON.parse(stdout)).to.deep.equal({
      commit: sha,
      hashes: mapped((bytes) => createHash('sha256').update(bytes).digest('hex')),
      sizes: mapped((bytes) => bytes.length),
      errors: [
        'RemoteEntryNotFoundError',
        'RevisionNotFoundError',
        'RepositoryNotFoundError',
        'GatedRepoError',
      ],
    });
  });

  it('takes revisions, old names, links from a browser, and HF_ENDPOINT', async () => {
    const { commit, sha, internet } = await hubWith();
    commit({ 'config.json': 'new' });
    commit({ 'config.json': 'proposed' }, 'refs/pr/1');
    for (const [location, expected] of Object.entries({
      'hf://org/name': 'new',
      'hf://org/old-name': 'new',
      [`hf://org/name@${sha}`]: '{}',
      'hf://org/name@refs/pr/1': 'proposed',
      'https://huggingface.co/org/name': 'new',
      'https://hf.co/org/name/tree/refs%2Fpr%2F1': 'proposed',
      [`https://huggingface.co/org/name/resolve/${sha}/`]: '{}',
    })) {
      expect(await readAt(location), location).to.equal(expected);
    }
    setEnvironment({ HF_ENDPOINT: 'https://hub.example.test/' });
    internet.requests.length = 0;
    for (const location of ['hf://org/name', 'https://hub.example.test/org/name']) {
      expect(await readAt(location)).to.equal('new');
    }
    expect(internet.to('huggingface.co')).to.deep.equal([]);
  });

  it('resolves a file once, again when its address has expired, and shows the CDN no token', async () => {
    const { internet, expireAddresses, token } = await hubWith({ access: 'private' });
    const { folder, warnings } = await openFolder('hf://org/name', { authToken: token });
    const file = await folder.open('model.bin');
    const resolvesAfterReads = async () => {
      await Promise.all(
        Array.from({ length: 8 }, (_, index) => readRange(file, 1000 * index, 1000)),
      );
      return internet.requests.filter(({ path }) => path.includes('/resolve/')).length;
    };
    expect(await resolvesAfterReads()).to.equal(1);
    expireAddresses();
    expect(await resolvesAfterReads()).to.equal(2);
    expect(warnings).to.deep.equal([]);
    for (const { headers } of internet.to('cdn.example.test')) {
      expect(headers).to.not.have.property('authorization');
    }
  });

  it('uses the saved login, however it was saved, and HF_TOKEN before it', async () => {
    const { token } = await hubWith({ access: 'private' });
    const home = scratchFolder();
    writeFileSync(join(home, 'token'), `\ufeff${token}\r\n`, 'utf16le');
    setEnvironment({ HF_HOME: home });
    expect(await readAt('hf://org/name')).to.equal('{}');
    setEnvironment({ HF_TOKEN: 'hf_other' });
    await expectError(readAt('hf://org/name'), 'REX_NOT_FOUND', /private/);
  });

  it('says what to do about a gated or missing repository, and a missing revision', async () => {
    await hubWith({ access: 'gated' });
    const advice = /gated: accept its terms at https:\/\/huggingface.co\/org\/name.*hf auth login/;
    await expectError(load('hf://org/name'), 'REX_UNAUTHENTICATED', advice);
    setEnvironment({ HF_TOKEN: 'hf_other' });
    await expectError(load('hf://org/name'), 'REX_PERMISSION_DENIED', advice);
    await expectError(
      load('hf://org/nmae'),
      'REX_NOT_FOUND',
      /no such repository, or it is private/,
    );
    await expectError(load('hf://org/name@v9'), 'REX_NOT_FOUND', /revision/);
  });

  it("waits until the rate limit's window ends", async () => {
    const { internet } = await hubWith();
    internet.intercept = () => ({ status: 429, headers: { ratelimit: '"api";r=0;t=200' } });
    const { folder, warnings } = await openFolder('hf://org/name');
    const controller = new AbortController();
    const reading = folder.readFile('config.json', 9, controller.signal).catch(() => {});
    await waitFor(() => warnings.length);
    expect(warnings[0]).to.match(/trying again in 200\d{3} ms/);
    controller.abort();
    await reading;
  });
});
