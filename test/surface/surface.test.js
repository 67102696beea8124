// released.txt is a promise. Add to it, and never take from it.
import { once } from 'node:events';
import { readFileSync } from 'node:fs';

import { expect } from 'chai';
import { WebSocket } from 'ws';

import { DEMO_MODEL, startApi } from '../support/api.js';
import { startRexServe } from '../support/processes.js';
import { currentSurface } from './surface.js';

describe('the public surface', () => {
  it('has every export, member, command and flag that was released, and no other', async () => {
    const released = readFileSync(new URL('released.txt', import.meta.url), 'utf8')
      .trim()
      .split('\n');
    const current = await currentSurface();
    const notIn = (lines) => (line) => !lines.includes(line);
    expect(released.filter(notIn(current)), 'gone').to.deep.equal([]);
    expect(current.filter(notIn(released)), 'new, so add it to released.txt').to.deep.equal([]);
  });

  it('has every route of rex api', async () => {
    const api = await startApi(DEMO_MODEL, ['--model-name', 'demo']);
    for (const path of ['/health', '/metrics', '/v1/models', '/v1/models/demo']) {
      expect((await fetch(api.url + path)).status, path).to.equal(200);
    }
    // A request that is empty is wrong, where a route that is gone is unknown.
    for (const path of ['/v1/chat/completions', '/v1/completions', '/v1/embeddings']) {
      expect((await api.post(path, {})).status, path).to.equal(400);
    }
    expect((await api.post('/v1/other', {})).status).to.equal(404);
  });

  it('has every route of rex serve', async () => {
    const { url } = await startRexServe(DEMO_MODEL);
    for (const path of ['/health', '/config.json']) {
      expect((await fetch(url + path)).status, path).to.equal(200);
    }
    const socket = new WebSocket(`${url.replace('http', 'ws')}/ws/stream`);
    await once(socket, 'open');
    socket.terminate();
  });
});
