import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';

import { expect } from 'chai';
import { defineModel } from 'rex-framework';

import { expectClose, expectError } from '../support/assertions.js';
import { scratchFolder } from '../support/cleanup.js';
import { converted } from '../support/conversions.js';
import { rex } from '../support/processes.js';
import { CAPPED, load, reference, ROOT } from '../support/references.js';

const { folder, runs } = reference('checkpoints');
const MLP = { arch: 'mlp', activation: 'tanh' };

async function expectRun(name, location, options) {
  const { outputs } = await (
    await load(location, { ...CAPPED, ...options })
  ).run({ x: runs[name].input });
  expectClose(outputs.output.data, runs[name].output);
}

function stack(g) {
  let x = g.input('x');
  for (let layer = 0; layer <= 12; layer += 2) {
    x = g.linear(
      layer > 0 ? g.call('aten::tanh', [x]) : x,
      g.weight(`${layer}.weight`),
      g.weight(`${layer}.bias`),
    );
  }
  return { output: x };
}

describe('weights alone', () => {
  for (const name of Object.keys(runs)) {
    const options = name.startsWith('mlp') ? MLP : {};
    it(`${name} gives its framework's output under the 40% cap, in place and converted`, async () => {
      await expectRun(name, join(folder, name), options);
      await expectRun(name, await converted(join(folder, name)), options);
      // The graph travels with a conversion that was told it.
      await expectRun(name, await converted(join(folder, name), options));
    });
  }

  it('run from a graph that the user writes', async () => {
    await expectRun('mlp.pt', join(folder, 'mlp.pt'), { arch: defineModel(stack) });
    const module = join(scratchFolder(), 'graph.mjs');
    const library = pathToFileURL(join(ROOT, 'dist', 'index.js'));
    writeFileSync(
      module,
      `import { defineModel } from '${library}';\nexport default defineModel(${stack});`,
    );
    const { stdout } = await rex(['inspect', join(folder, 'mlp.pt'), '--arch', module, '--json']);
    expect(JSON.parse(stdout).bytesPerToken).to.be.above(0);

    const wrong = defineModel((g) => ({ y: g.linear(g.input('x'), g.weight('nothing')) }));
    await expectError(
      load(join(folder, 'mlp.pt'), { arch: wrong }),
      'REX_BAD_FILE',
      /"nothing" is missing/,
    );
  });

  it('are never run on a guess, and the error lists every way', async () => {
    for (const location of [join(folder, 'mlp.pt'), await converted(join(folder, 'mlp.pt'))]) {
      await expectError(
        load(location),
        'REX_NO_GRAPH',
        /config.json.*nn.Sequential.*--arch mlp.*defineModel.*torch.export.save/s,
      );
    }
    await expectError(load(await converted(join(folder, 'custom.pt'))), 'REX_NO_GRAPH');
    await expectError(
      load(join(folder, 'custom.pt')),
      'REX_NO_GRAPH',
      /"__main__.Custom", whose computation is Python code/,
    );
    await expectError(
      load(join(folder, 'mlp.pt'), { arch: 'mlp' }),
      'REX_INVALID_ARGUMENT',
      /needs --activation/,
    );
    await expectError(
      load(join(folder, 'sequential.pt'), MLP),
      'REX_UNSUPPORTED',
      /"0.0.weight" is not the matrix or bias/,
    );
  });
});
