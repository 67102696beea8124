import { codeOf, defined, messageOf, RexError } from '../../core/errors.js';
import { findAddon, loadAddon, loadedAddon } from '../addon.js';
import type { Addon } from '../native.js';
import { buildAddon, isBuildStale } from './build.js';
import type { SetupOptions } from './download.js';
import { findLibtorch, type Libtorch } from './libtorch.js';
import { wheelForThisMachine } from './wheels.js';

export interface Installation {
  readonly libtorch: Libtorch;
  readonly addonPath: string;
}

async function provide(options: SetupOptions): Promise<Installation> {
  let libtorch = await findLibtorch(options.signal);
  if (!libtorch) {
    const { installLibtorch } = await import('./install.js');
    libtorch = await installLibtorch(wheelForThisMachine(), options);
  }
  if (findAddon() === undefined || isBuildStale(libtorch)) await buildAddon(libtorch, options);
  return { libtorch, addonPath: defined(findAddon()) };
}

/** Gets whatever is missing of libtorch and the addon. It loads neither. */
export async function setUp(options: SetupOptions): Promise<Installation> {
  try {
    return await provide(options);
  } catch (cause) {
    options.signal?.throwIfAborted();
    if (cause instanceof RexError || codeOf(cause) === undefined) throw cause;
    const advice = 'Check free space and permissions; REX_HOME moves the cache.';
    throw new RexError('REX_SETUP', `Set-up failed: ${messageOf(cause)}. ${advice}`, { cause });
  }
}

/** The addon, set up on first use. */
export async function useAddon(options: SetupOptions): Promise<Addon> {
  const addon = loadedAddon();
  if (addon) return addon;
  const { addonPath, libtorch } = await setUp(options);
  return loadAddon(addonPath, libtorch);
}
