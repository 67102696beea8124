// Run by `rex doctor` as a program: loads the engine, and has it add up bytes that lie in the pool.
import { messageOf } from '../../core/errors.js';
import { loadAddon } from '../addon.js';
import { Engine } from '../engine.js';
import type { Libtorch } from './libtorch.js';

try {
  const [addonPath = '', libtorch = ''] = process.argv.slice(2);
  const call = {
    op: 'aten::sum',
    args: [{ kind: 'view', index: 0 } as const],
    named: {},
    results: [0],
    releases: [],
  };
  using engine = new Engine(loadAddon(addonPath, JSON.parse(libtorch) as Libtorch), {
    device: 'cpu',
    program: { calls: [call], registerCount: 1, stateCount: 0 },
    poolBytes: 3,
    scratchBytes: 0,
  });
  engine.poolBytes(0, 3)[0]?.set([1, 2, 3]);
  const views = [{ offset: 0, dtype: 'uint8', shape: [3] } as const];
  const [total] = await engine
    .createFrame()
    .run({ begin: 0, end: 1, inputs: [], views, outputs: [0] });
  if (total?.data[0] !== 6n) throw new Error('The engine loads, but cannot add.');
} catch (error) {
  process.stderr.write(messageOf(error));
  process.exitCode = 1;
}
