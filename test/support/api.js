import { join } from 'node:path';

import { startRex, waitFor } from './processes.js';
import { ROOT } from './references.js';

export const DEMO_MODEL = join(ROOT, 'lib', 'demo', 'model');

export async function startApi(model, flags = [], options) {
  const server = startRex(['api', model, '--port', '0', '--device', 'cpu', ...flags], options);
  await waitFor(() => server.child.exitCode !== null || server.output.stdout.includes('/v1'));
  const [url] = /http:\S+(?=\/v1)/.exec(server.output.stdout) ?? [];
  if (!url) throw new Error(server.output.stderr);
  return {
    ...server,
    url,
    post: (path, body, { headers, ...more } = {}) =>
      fetch(url + path, {
        method: 'POST',
        headers: { 'content-type': 'application/json', ...headers },
        body: typeof body === 'string' ? body : JSON.stringify(body),
        ...more,
      }),
    async metric(name) {
      const lines = (await (await fetch(`${url}/metrics`)).text()).split('\n');
      return Number(lines.find((line) => line.startsWith(`${name} `))?.slice(name.length));
    },
  };
}

/** Until `open()` is called, the server answers nothing more. */
export function shutGate(server) {
  let open;
  const opened = new Promise((resolve) => (open = resolve));
  server.intercept = () => opened;
  return { open };
}
