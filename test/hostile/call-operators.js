// Calls operators wrongly, in a process that may die of it. Each call is named before it is made.
//   call-operators.js SEED CALLS_OF_EACH FIRST_CALL [PATTERN]
import { writeSync } from 'node:fs';
import { inspect } from 'node:util';

import { loadedAddon } from '../support/devices.js';
import { seededRandom } from '../support/properties.js';
import { makeCall, parseSchema } from './wrong-calls.js';

const [seed, callsOfEach, first] = process.argv.slice(2).map(Number);
const pattern = new RegExp(process.argv[5] ?? '');
const addon = await loadedAddon();
const operators = addon
  .schemas()
  .sort()
  .map(parseSchema)
  .filter(({ op }) => pattern.test(op));

for (let index = first; index < operators.length * callsOfEach; index++) {
  const operator = operators[Math.floor(index / callsOfEach)];
  const { call, inputs, views } = makeCall(
    operator,
    seededRandom(`${seed} ${operator.op} ${index % callsOfEach}`),
  );
  const tensors = inputs.map(([id, { dtype, shape }]) => `${id}: ${dtype} [${shape}]`);
  const described = inspect([call.named, tensors, views], {
    depth: 4,
    breakLength: Infinity,
    compact: true,
  });
  writeSync(1, `${index} ${call.op} ${described}\n`);
  let executor;
  try {
    const program = { calls: [call], registerCount: 256, stateCount: 0 };
    executor = new addon.Executor({ program, poolBytes: 2 ** 20, scratchBytes: 1024 });
    await executor.submit(executor.createFrame(), {
      begin: 0,
      end: 1,
      inputs,
      views,
      outputs: call.results,
    });
    writeSync(1, 'ran\n');
  } catch (error) {
    if (!(error instanceof Error)) throw error;
  }
  executor?.close();
}
