import { join } from 'node:path';

import { PACKAGE_ROOT } from '../core/package.js';
import { type FileServer, serveFolder } from '../serve/file-server.js';

export const DEMO_MODEL = join(PACKAGE_ROOT, 'lib', 'demo', 'model');

export const DEMO_PROMPT = 'Fellow citizens, the state of our Union is';

/** So small a model repeats itself when it is greedy. */
export const DEMO_GENERATION = { maxTokens: 64, temperature: 0.7, topK: 20, seed: 3 };

export function serveDemoModel(): Promise<FileServer> {
  return serveFolder({ dir: DEMO_MODEL, host: '127.0.0.1', port: 0 });
}
