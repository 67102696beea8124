// Renders one template. It is a thread of its own so that its time and memory can be limited.
import { parentPort, workerData } from 'node:worker_threads';

import { messageOf } from '../../core/errors.js';
import { Refusal, render } from './jinja.js';

export interface Job {
  readonly source: string;
  /** As JSON. */
  readonly variables: string;
}

export type Reply = { text: string } | { refusal: string } | { failure: string };

const MOST_ADDED_CHARACTERS = 1e6;

function work({ source, variables }: Job): Reply {
  try {
    const text = render(source, JSON.parse(variables) as object);
    if (text.length <= 2 * variables.length + MOST_ADDED_CHARACTERS) return { text };
    return { failure: `it makes ${text.length} characters, far more than it was given` };
  } catch (error) {
    const message = messageOf(error).slice(0, 500);
    return error instanceof Refusal ? { refusal: message } : { failure: message };
  }
}

parentPort?.postMessage(work(workerData as Job));
