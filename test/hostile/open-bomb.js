// Opens a checkpoint, and prints the refusal, the time that it took and the memory that it added.
import { readFileSync } from 'node:fs';

import { openCheckpoint } from '#lib/formats/open-checkpoint.js';

import { storageContext } from '../support/folders.js';

const [context, before, start] = [storageContext(), process.memoryUsage.rss(), performance.now()];
const { code, message } = await openCheckpoint(process.argv[2], context).catch((error) => error);
const milliseconds = performance.now() - start;
// Unlike getrusage's figure, this one does not start at the parent's.
const peak = 1024 * /VmHWM:\s*(\d+)/.exec(readFileSync('/proc/self/status', 'utf8'))[1];
console.log(JSON.stringify({ code, message, milliseconds, addedBytes: peak - before }));
