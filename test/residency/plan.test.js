import { expect } from 'chai';
import fc from 'fast-check';

import { resolveSettings } from '#lib/core/config.js';
import { int64Tensor } from '#lib/core/tensor.js';
import { useAddon } from '#lib/engine/setup/set-up.js';
import { openCheckpoint } from '#lib/formats/open-checkpoint.js';
import { AdaptiveConcurrency } from '#lib/residency/concurrency.js';
import { makePlan } from '#lib/residency/plan.js';
import { Ring } from '#lib/residency/ring.js';
import { Streamer } from '#lib/residency/streamer.js';
import { findTask } from '#lib/runtime/task.js';

import { disposeLater } from '../support/cleanup.js';
import { storageContext } from '../support/folders.js';
import { forAll } from '../support/properties.js';
import { budgetOf, reference, smallestBudget } from '../support/references.js';

async function planner(name) {
  const storage = storageContext();
  const checkpoint = disposeLater(await openCheckpoint(reference(name).folder, storage));
  const { model } = await findTask(checkpoint, resolveSettings([]), {});
  return {
    storage,
    plan: (values) =>
      makePlan(model.graph, checkpoint.tensors, resolveSettings([{ source: 'a test', values }])),
  };
}

describe('the plan', () => {
  it('fits any budget from the smallest up, with no two things in one place', async () => {
    const { plan } = await planner('trained/smollm2');
    const smallest = await smallestBudget(reference('trained/smollm2').folder);
    const budgets = fc
      .double({ min: 0, max: 5, noNaN: true })
      .map((power) => Math.round(smallest * 3 ** power));
    await forAll(
      [budgets],
      (budget) => {
        const { pinned, layout } = plan(budgetOf(budget));
        let end = layout.scratchBytes + layout.onDemandBytes + layout.windowBytes;
        for (const [tile, home] of pinned.homes) {
          expect(home).to.be.at.least(end);
          end = home + tile.bytes;
        }
        expect(pinned.end).to.be.within(end, budget);
      },
      40,
    );
  });

  it('spreads the pinned tiles evenly over a pass', async () => {
    const { steps, pinned } = (await planner('trained/smollm2')).plan({});
    const tiles = steps.flatMap((step) => step.tiles);
    const bytesOf = (some) => some.reduce((total, { bytes }) => total + bytes, 0);
    for (let fifth = 0; fifth < 5; fifth++) {
      const part = tiles.slice((fifth * tiles.length) / 5, ((fifth + 1) * tiles.length) / 5);
      expect(bytesOf(part.filter((tile) => pinned.homes.has(tile))) / bytesOf(part)).to.be.within(
        0.3,
        0.42,
      );
    }
  });

  // Meta tensors have no data, but any operator that mixes them with CPU tensors fails.
  for (const [name, output, shape] of [
    ['llama-5/f16-odd', 'logits', [1, 3, 301]],
    ...['mistral', 'qwen3', 'gemma2', 'gemma3', 'phi3-long', 'gpt2'].map((name) => [
      `architectures-5/${name}`,
      'logits',
      [1, 3, 160],
    ]),
    ...['mixtral', 'qwen3-moe', 'gpt-oss', 'gpt-oss-mxfp4'].map((name) => [
      `experts-5/${name}`,
      'logits',
      [1, 3, 160],
    ]),
    ['architectures-5/xlm-roberta', 'sentence_embedding', [1, 64]],
    ['bert/all-poolings', 'sentence_embedding', [1, 288]],
  ]) {
    it(`runs ${name} on a device other than the CPU`, async () => {
      const { plan, storage } = await planner(name);
      const addon = await useAddon({ logger: storage.logger, storage: storage.settings });
      const streamer = disposeLater(
        new Streamer(plan({}), { addon, device: 'meta', storage, settings: resolveSettings([]) }),
      );
      const ones = int64Tensor([1, 1, 1], [1, 3]);
      const inputs = {
        input_ids: ones,
        attention_mask: ones,
        token_type_ids: ones,
        past_length: 0,
        expected_length: 3,
        first_logit: 0,
      };
      const [result] = await streamer.runPass({
        frame: streamer.createFrame(),
        inputs,
        outputs: [output],
        label: '',
      });
      expect(result.shape).to.deep.equal(shape);
    });
  }
});

describe('the ring', () => {
  it('never hands out a byte twice, and always has room when it is empty', () =>
    forAll(
      [fc.array(fc.tuple(fc.integer({ min: 1, max: 100 }), fc.nat()), { minLength: 30 })],
      (actions) => {
        const ring = new Ring(1000, 100);
        const live = [];
        for (const [bytes, pick] of actions) {
          let span;
          while (!(span = ring.allocate(bytes))) {
            expect(live).to.not.have.length(0);
            ring.free(live.splice(pick % live.length, 1)[0]);
          }
          expect(span.start).to.be.within(1000, 1100 - bytes);
          expect(
            live.filter(({ start, end }) => start < span.end && span.start < end),
          ).to.deep.equal([]);
          live.push(span);
        }
      },
    ));
});

describe('adaptive concurrency', () => {
  /** The limits that it goes through on a simulated link that `needed` requests fill. */
  function limitsOn(needed, control = new AdaptiveConcurrency(32)) {
    let now = 0;
    return Array.from({ length: 2000 }, () => {
      control.record(1, true, (now += 1 / Math.min(control.limit, needed)));
      return control.limit;
    });
  }
  const median = (values) => values.toSorted((a, b) => a - b)[values.length / 2];

  it('rises until the link is full, and no further', () => {
    expect([2, 8, 16, 100].map((needed) => median(limitsOn(needed)))).to.deep.equal([4, 8, 16, 32]);
  });

  it('halves once for a burst of refusals, and then recovers', () => {
    const control = new AdaptiveConcurrency(32);
    limitsOn(100, control);
    for (let refusal = 0; refusal < 5; refusal++) control.backOff();
    expect(control.limit).to.equal(16);
    control.record(1, false, 0);
    expect(limitsOn(100, control).at(-1)).to.equal(32);
  });
});
