// Finds the addon's two libraries and loads them, with libtorch in between.
import { createRequire } from 'node:module';
import { dirname, join } from 'node:path';

import { messageOf, RexError } from '../core/errors.js';
import { PACKAGE_ROOT } from '../core/package.js';
import type { Addon, Loader } from './native.js';
import { type Libtorch, sharedLibrary } from './setup/libtorch.js';

const require = createRequire(import.meta.url);

export const ENGINE_LIBRARY = sharedLibrary('rex-engine');

let loaded: Addon | undefined;

/** The path of rex.node: a local build if there is one, else a prebuild for this platform. */
export function findAddon(): string | undefined {
  try {
    return (require('node-gyp-build') as { path(root: string): string }).path(PACKAGE_ROOT);
  } catch {
    return undefined;
  }
}

export function loadedAddon(): Addon | undefined {
  return loaded;
}

export function loadAddon(path: string, libtorch: Libtorch): Addon {
  if (loaded) return loaded;
  try {
    const loader = require(path) as Loader;
    // libtorch keeps no binary interface between versions; a mismatch would corrupt memory.
    if (loader.libtorchVersion !== libtorch.version) {
      throw new Error(
        `the addon was built for libtorch ${loader.libtorchVersion}, not ${libtorch.version}`,
      );
    }
    withPatientThreads(() => {
      loader.openLibrary(libtorch.library);
    });
    const engine = { exports: {} };
    process.dlopen(engine, join(dirname(path), ENGINE_LIBRARY));
    return (loaded = engine.exports as Addon);
  } catch (cause) {
    const problem = `Cannot load the libtorch in ${libtorch.root}: ${messageOf(cause)}`;
    throw new RexError('REX_SETUP', `${problem}. Run \`rex setup\`, then \`rex doctor\`.`, {
      cause,
    });
  }
}

/**
 * Idle OpenMP threads spin for milliseconds by default, on the cores that the network needs.
 * The runtime reads this setting once, as it is loaded.
 */
function withPatientThreads(load: () => void): void {
  if (process.env.GOMP_SPINCOUNT !== undefined || process.env.OMP_WAIT_POLICY !== undefined) {
    load();
    return;
  }
  process.env.GOMP_SPINCOUNT = '3000';
  try {
    load();
  } finally {
    delete process.env.GOMP_SPINCOUNT;
  }
}
