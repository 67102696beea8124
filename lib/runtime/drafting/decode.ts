// From a prompt's ids to new ones, with as many from each pass as a draft allows. Every token is
// sampled from the model's own logits, and a drafted one stands only if it is that very token. So
// the text is that of plain decoding: the same when greedy, and the same for a seed.
import { randomInt } from 'node:crypto';

import type { Call } from '../call.js';
import type { PromptCache } from '../prompt-cache.js';
import { Sampler, type Sampling } from '../sampling.js';
import { type Drafter, lookupDrafter, ModelDrafter } from './drafters.js';

export interface Decoding {
  readonly sampling: Sampling;
  readonly seed: number | undefined;
  readonly maxTokens: number;
  readonly cache: PromptCache;
}

export interface Decoded {
  readonly id: number;
  readonly logits: Float32Array;
}

/** The most tokens that may follow the last one in its pass. */
function roomAfter({ loaded }: Call, length: number, tokensLeft: number): number {
  const { draft } = loaded.settings;
  if (draft === 'none' || (draft === 'auto' && !loaded.pacer.isLinkBound)) return 0;
  const { cacheExpiresAt = Infinity } = loaded.model;
  return Math.min(
    loaded.pacer.draftLength(),
    tokensLeft - 1,
    loaded.tokensPerPass(length + tokensLeft) - 1,
    // Past this length, the same tokens give other logits.
    length <= cacheExpiresAt ? cacheExpiresAt - length : Infinity,
  );
}

export async function* decode(
  call: Call,
  prompt: readonly number[],
  { sampling, seed = randomInt(2 ** 48 - 1), maxTokens, cache }: Decoding,
): AsyncGenerator<Decoded, void> {
  const { loaded, stopwatch } = call;
  const { pacer, draft, model } = loaded;
  const { counters } = loaded.streamer;
  const sampler = new Sampler(sampling, model.vocabularySize, seed);
  using drafter: Drafter = draft
    ? new ModelDrafter(call, draft, new Sampler(sampling, draft.model.vocabularySize, seed))
    : lookupDrafter;
  const history = [...prompt];
  const made = (): number => history.length - prompt.length;

  const guess = async (): Promise<number[]> => {
    const most = made() === 0 ? 0 : roomAfter(call, history.length, maxTokens - made());
    const start = performance.now();
    const ids = most > 0 ? await drafter.propose(history, most, made()) : [];
    // A call's first draft also reads the prompt, which says nothing of the later ones.
    if (ids.length > 0 && made() > 1) pacer.noteDrafting(ids.length, performance.now() - start);
    const stray = ids.findIndex((id) => id >= model.vocabularySize);
    return stray < 0 ? ids : ids.slice(0, stray);
  };

  while (made() < maxTokens) {
    const drafted = await guess();
    const [isPrompt, start, stalledBefore] = [made() === 0, performance.now(), counters.stallMs];
    const rows = await cache.logitsAfter(call, [...history, ...drafted], {
      count: drafted.length + 1,
      moreWillFollow: made() + 1 < maxTokens,
      label: isPrompt ? 'Prompt' : `Token ${made() + 1}`,
    });
    const [milliseconds, stallMs] = [performance.now() - start, counters.stallMs - stalledBefore];
    if (!isPrompt) pacer.notePass({ tokens: rows.length, milliseconds, stallMs });

    const tokens: Decoded[] = [];
    for (const [index, logits] of rows.entries()) {
      const id = sampler.next(logits, history, made());
      history.push(id);
      tokens.push({ id, logits });
      if (id !== drafted[index]) break;
    }
    pacer.noteAcceptance(drafted.length, tokens.length - 1);
    stopwatch.countDraft(drafted.length, tokens.length - 1);
    for (const token of tokens) {
      call.signal?.throwIfAborted();
      yield token;
    }
  }
}
