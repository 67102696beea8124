// One self-signed certificate for loopback and for every host that the tests stand in for.
import { execFileSync } from 'node:child_process';
import { mkdtempSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import tls from 'node:tls';

import { cleanups, SCRATCH, setEnvironment, shared } from './cleanup.js';

const HOSTS = `*.example.test *.s3.us-east-1.amazonaws.com *.s3.eu-west-3.amazonaws.com
  *.us-east-1.amazonaws.com *.eu-west-3.amazonaws.com *.googleapis.com *.google.com
  *.usercontent.google.com *.blob.core.windows.net login.microsoftonline.com graph.microsoft.com
  huggingface.co`;

export const certificate = shared(() => {
  const cwd = mkdtempSync(join(SCRATCH, 'tls-'));
  const names = ['IP:127.0.0.1', ...HOSTS.split(/\s+/).map((host) => `DNS:${host}`)];
  const args = `req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 1 -subj /CN=test
    -keyout key.pem -out cert.pem -addext subjectAltName=${names}`;
  execFileSync('openssl', args.split(/\s+/), { cwd, stdio: 'ignore' });
  const [certPath, keyPath] = [join(cwd, 'cert.pem'), join(cwd, 'key.pem')];
  return { certPath, keyPath, cert: readFileSync(certPath), key: readFileSync(keyPath) };
});

/** For this test, in this process and in those that it starts. */
export function trustCertificate() {
  const { cert, certPath } = certificate();
  const { createSecureContext } = tls;
  // Node 20 reads NODE_EXTRA_CA_CERTS only as it starts.
  tls.createSecureContext = (options) => createSecureContext({ ...options, ca: cert });
  cleanups.push(() => (tls.createSecureContext = createSecureContext));
  setEnvironment({ NODE_EXTRA_CA_CERTS: certPath });
}
