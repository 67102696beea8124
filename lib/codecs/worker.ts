// The program of a codec thread.
import { parentPort, workerData } from 'node:worker_threads';

import { codeOf, messageOf } from '../core/errors.js';
import { TASKS } from './chunk-tasks.js';

export type Reply =
  { readonly result: unknown } | { readonly error: string; readonly isSetup: boolean };

async function answer([name, task]: [keyof typeof TASKS, never]): Promise<Reply> {
  try {
    return { result: await TASKS[name](task, workerData as Uint8Array) };
  } catch (error) {
    return { error: messageOf(error), isSetup: codeOf(error) === 'REX_SETUP' };
  }
}

parentPort?.on('message', (request: Parameters<typeof answer>[0]) => {
  void answer(request).then((reply) => parentPort?.postMessage(reply));
});
