import { ContainerSASPermissions } from '@azure/storage-blob';
import { expect } from 'chai';

import { expectError } from '../support/assertions.js';
import { scratchFolder, setEnvironment } from '../support/cleanup.js';
import { AZURE_KEY, azurite } from '../support/emulators.js';
import { collect, openFolder, readText } from '../support/folders.js';
import { content, startInternet } from '../support/internet.js';
import { CLIENT_SECRET, mockLogins } from '../support/mocks/logins.js';
import { installProgram } from '../support/processes.js';
import { jsonFile, startAzure } from '../support/stores.js';

const WRONG_KEY = btoa('wrong');
const readAt = async (location) => readText((await openFolder(location)).folder, 'file');

async function withFile(options) {
  const server = await startAzure(options);
  await server.put('file', 'hello');
  setEnvironment({ AZURE_STORAGE_KEY: undefined });
  const sasFor = async (permissions, expiresOn = new Date(Date.now() + 1e6)) =>
    new URL(
      await server.container.generateSasUrl({
        permissions: ContainerSASPermissions.parse(permissions),
        expiresOn,
      }),
    ).search;
  const url = encodeURI(
    server.location.replace('az://first', 'https://first.blob.core.windows.net'),
  );
  return { ...server, sasFor, url };
}

describe('Azure', () => {
  it('uses a key for its own account, before a connection string', async () => {
    const { location, url } = await withFile();
    await expectError(readAt(location), 'REX_UNAUTHENTICATED', /sent no credentials.*az login/);
    setEnvironment({ AZURE_STORAGE_CONNECTION_STRING: (await azurite()).connectionString() });
    expect(await readAt(location)).to.equal('hello');
    setEnvironment({ AZURE_STORAGE_KEY: WRONG_KEY });
    await expectError(readAt(url), 'REX_PERMISSION_DENIED', /403/);
    setEnvironment({ AZURE_STORAGE_ACCOUNT: 'another' });
    expect(await readAt(url)).to.equal('hello');
  });

  it('uses a SAS from the URL, the environment or a connection string, and never shows it', async () => {
    const { location, url, sasFor, container } = await withFile();
    const sas = await sasFor('rwl');
    for (const variables of [
      {
        AZURE_STORAGE_CONNECTION_STRING: `BlobEndpoint=https://first.blob.core.windows.net/;SharedAccessSignature=${sas.slice(1)}`,
      },
      { AZURE_STORAGE_SAS_TOKEN: sas, AZURE_STORAGE_CONNECTION_STRING: undefined },
    ]) {
      setEnvironment(variables);
      expect(await readAt(location)).to.equal('hello');
    }
    setEnvironment({ AZURE_STORAGE_KEY: WRONG_KEY });
    expect(await readAt(url + sas)).to.equal('hello');
    const { folder } = await openFolder(`az://first/${container.containerName}${sas}`);
    await folder.write('new', Buffer.from('hello'));
    await folder.copyFrom(folder, 'new', 'copy');
    expect(await collect(folder.list())).to.have.length(3);
    await expectError(folder.signedUrl('new', 60), 'REX_UNSUPPORTED', /SAS/);

    const expired = await sasFor('r', new Date(Date.now() - 1e6));
    const { message } = await expectError(
      readAt(url + expired),
      'REX_PERMISSION_DENIED',
      /has not expired/,
    );
    expect(message).to.not.include('sig=');
  });

  it('reads a public container with no key, or with a wrong one', async () => {
    const { url } = await withFile({ access: 'blob' });
    expect(await readAt(url)).to.equal('hello');
    setEnvironment({ AZURE_STORAGE_KEY: WRONG_KEY });
    expect(await readAt(url)).to.equal('hello');
  });

  describe('with a token', () => {
    const LOCATION = 'az://first/container';
    let logins, internet;
    beforeEach(async () => {
      logins = mockLogins();
      internet = await startInternet({
        ...logins.hosts,
        'first.blob.core.windows.net': (request) =>
          logins.allows(request) ? content(request, Buffer.from('hello')) : { status: 401 },
      });
    });

    it("tries a principal's file, then its variables, then the az login", async () => {
      const answer = {
        accessToken: logins.issue(),
        expires_on: Math.round(Date.now() / 1000) + 3600,
      };
      const az = installProgram('az', `echo '${JSON.stringify(answer)}'`);
      setEnvironment({ AZURE_CONFIG_DIR: scratchFolder() });
      const { folder } = await openFolder(LOCATION);
      for (const key of ['a', 'b']) expect(await readText(folder, key)).to.equal('hello');
      expect(az.calls()).to.have.length(1);
      expect(az.calls()[0]).to.match(/get-access-token.*--resource https:\/\/storage.azure.com/);

      setEnvironment({ AZURE_CLIENT_SECRET: CLIENT_SECRET, AZURE_CLIENT_ID: 'from-variables' });
      await expectError(readAt(LOCATION), 'REX_INVALID_ARGUMENT', /AZURE_TENANT_ID must be/);
      setEnvironment({ AZURE_TENANT_ID: 'tenant' });
      expect(await readAt(LOCATION)).to.equal('hello');
      const file = jsonFile({ appId: 'from-file', password: CLIENT_SECRET, tenant: 'tenant' });
      setEnvironment({ AZURE_APPLICATION_CREDENTIALS: file });
      expect(await readAt(LOCATION)).to.equal('hello');
      expect(logins.grants.map((form) => form.client_id)).to.deep.equal([
        'from-variables',
        'from-file',
      ]);
    });

    it('gets another when it is refused, and signs a URL with a delegation key', async () => {
      setEnvironment({
        AZURE_CLIENT_SECRET: CLIENT_SECRET,
        AZURE_CLIENT_ID: 'id',
        AZURE_TENANT_ID: 'tenant',
      });
      const { folder } = await openFolder(LOCATION);
      await readText(folder, 'file');
      logins.revokeAll();
      expect(await readText(folder, 'file')).to.equal('hello');

      const key = {
        SignedOid: 'who',
        SignedTid: 'tenant',
        SignedService: 'b',
        SignedVersion: '2023-11-03',
        Value: AZURE_KEY,
      };
      const fields = Object.entries({
        ...key,
        SignedStart: '2026-01-01T00:00:00Z',
        SignedExpiry: '2026-01-02T00:00:00Z',
      });
      const body = `<UserDelegationKey>${fields.map(([name, text]) => `<${name}>${text}</${name}>`).join('')}</UserDelegationKey>`;
      internet.intercept = () => ({ status: 200, body });
      const { searchParams } = new URL((await folder.signedUrl('file', 60)).url);
      expect(internet.requests.at(-1).path).to.equal('/?restype=service&comp=userdelegationkey');
      expect(Object.fromEntries(searchParams)).to.include({
        skoid: 'who',
        ske: '2026-01-02T00:00:00Z',
        sp: 'r',
        sr: 'b',
      });
    });
  });

  it('waits for a pending copy, and removes what a failed one leaves', async () => {
    const { location, internet, put } = await startAzure();
    await put('file', 'hello');
    const { folder } = await openFolder(location);
    const showing =
      (...statuses) =>
      async (request, answer) => {
        const reply = await answer(request);
        if (!reply.headers['x-ms-copy-status']) return reply;
        return {
          ...reply,
          headers: { ...reply.headers, 'x-ms-copy-status': statuses.shift() ?? 'failed' },
        };
      };
    internet.intercept = showing('pending', 'pending', 'success');
    await folder.copyFrom(folder, 'file', 'copy');
    internet.intercept = showing('pending');
    await expectError(
      folder.copyFrom(folder, 'file', 'failed'),
      'REX_STORAGE',
      /copy to .* failed/,
    );
    expect((await collect(folder.list())).map(({ key }) => key)).to.deep.equal(['copy', 'file']);
  });

  it('copies to another account by a signed URL', async () => {
    const { location, internet, put } = await startAzure();
    await put('file', 'hello');
    const other = await (await azurite()).newContainer({ account: 'second' });
    const { folder } = await openFolder(`az://second/${other.containerName}`);
    // Azurite copies only within one address.
    internet.intercept = (request, answer) =>
      request.headers['x-ms-copy-source']
        ? { status: 202, headers: { 'x-ms-copy-status': 'success' } }
        : answer(request);
    await folder.copyFrom((await openFolder(location)).folder, 'file', 'copy');
    const source = new URL(internet.requests.at(-1).headers['x-ms-copy-source']);
    const response = await fetch(
      `${(await azurite()).url}/first${source.pathname}${source.search}`,
    );
    expect(await response.text()).to.equal('hello');
  });
});
