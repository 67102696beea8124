// Loaded by mocha before any test.
import { rm } from 'node:fs/promises';

import { cleanups, SCRATCH } from './cleanup.js';

// The developer's own settings must not reach the tests; only where libtorch is may.
for (const name of Object.keys(process.env)) {
  if (/^REX_(?!HOME$|LIBTORCH$|WARNINGS_AS_ERRORS$)/.test(name)) delete process.env[name];
}
Object.assign(process.env, {
  AWS_EC2_METADATA_DISABLED: 'true',
  METADATA_SERVER_DETECTION: 'none',
  HF_HUB_OFFLINE: '1',
  PIP_NO_INDEX: '1',
});

export const mochaHooks = {
  async afterEach() {
    while (cleanups.length > 0) await cleanups.pop()();
  },
  afterAll: () => rm(SCRATCH, { recursive: true, force: true }),
};
