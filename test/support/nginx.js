import { spawnSync } from 'node:child_process';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';

import { certificate } from './certificate.js';
import { scratchFolder } from './cleanup.js';
import { startProgram, waitFor } from './processes.js';
import { freePort } from './server.js';

const NGINX = ['nginx', '/usr/sbin/nginx'].find((path) => spawnSync(path, ['-v']).status === 0);

/** Like `it`. Without nginx the test is skipped, except in CI, where it fails. */
export const itWithNginx = (...args) => (NGINX || process.env.CI ? it : it.skip)(...args);

export async function startNginx(root, { tls = false } = {}) {
  if (!NGINX) throw new Error('nginx is not installed.');
  const [folder, port] = [scratchFolder(), await freePort()];
  const template = readFileSync(new URL('nginx.conf', import.meta.url), 'utf8');
  const { certPath, keyPath } = tls ? certificate() : {};
  const listen =
    port + (tls ? ` ssl; ssl_certificate ${certPath}; ssl_certificate_key ${keyPath}` : '');
  writeFileSync(
    join(folder, 'nginx.conf'),
    template.replace('@LISTEN@', listen).replace('@ROOT@', root),
  );
  startProgram(NGINX, ['-p', folder, '-c', 'nginx.conf', '-e', 'stderr']);
  await waitFor(() => readFileSync(join(folder, 'nginx.pid')));

  return {
    url: `${tls ? 'https' : 'http'}://127.0.0.1:${port}`,
    certificate: certPath,
    bytesSent: () =>
      readFileSync(join(folder, 'access.log'), 'utf8')
        .split('\n')
        .reduce((total, line) => total + Number(line), 0),
  };
}
