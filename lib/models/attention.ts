// Attention proper: from queries, keys and values to their mixture. Each of them is
// [batch, heads, tokens, headSize], and keys and values may have fewer heads than queries do.
import type { GraphBuilder } from '../graph/builder.js';
import type { Value, Weight } from '../graph/graph.js';
import { arange, softCapped } from './blocks.js';

export type QueryKeyValue = readonly [query: Value, key: Value, value: Value];

/** What may be done to the scores before their softmax. */
interface Scoring {
  readonly kvHeads: number;
  readonly scale: number;
  readonly softCap?: number | undefined;
  /** A score for each head that takes part in the softmax, and has no value. */
  readonly sinks?: Weight | undefined;
}

// Not -Infinity, or padding that sees no key would give NaN, which no later mask could hide.
const HIDDEN_SCORE = -1e30;

/** From [batch, tokens, width]. */
export function splitHeads(g: GraphBuilder, x: Value, heads: number): Value {
  return g.transpose(g.unflatten(x, -1, [heads, -1]), 1, 2);
}

/** From `attention_mask` [batch, keys] to the keys that are not padding, [batch, 1, 1, keys]. */
export function paddingMask(g: GraphBuilder, attentionMask: Value): Value {
  return g.unsqueeze(g.unsqueeze(g.to(attentionMask, 'bool'), 1), 1);
}

export interface VisibleKeys {
  /** No token of the pass sees a key before this one. */
  readonly first: Value | number;
  /** Of the keys from there on, those that each token sees: [batch, 1, tokens, keys]. */
  readonly mask: Value;
}

/** A token sees itself and those before it; with a sliding window, only that many in all. */
export function causalMask(
  g: GraphBuilder,
  attentionMask: Value,
  { start, positions }: Record<'start' | 'positions', Value>,
  window: number | undefined,
): VisibleKeys {
  const first =
    window === undefined
      ? 0
      : g.call('rex::number', ['sym_max', g.call('rex::number', ['sub', start, window - 1]), 0]);
  const keys = arange(g, first, g.size(attentionMask, 1));
  const own = g.unsqueeze(positions, 1);
  const both = (left: Value, right: Value): Value => g.call('aten::logical_and', [left, right]);
  let isInReach = g.call('aten::le.Tensor', [keys, own]);
  if (window !== undefined) {
    isInReach = both(isInReach, g.call('aten::gt.Tensor', [keys, g.add(own, -window)]));
  }
  return { first, mask: both(paddingMask(g, g.slice(attentionMask, 1, first)), isInReach) };
}

/** For what the fused operator cannot do. It holds every score at once. */
function attendInSteps(
  g: GraphBuilder,
  [query, key, value]: QueryKeyValue,
  mask: Value,
  { kvHeads, scale, softCap, sinks }: Scoring,
): Value {
  // The heads that share a key or value are laid end to end, so that it need not be repeated.
  const byGroup = (left: Value, right: Value): Value => {
    const grouped = g.flatten(g.unflatten(left, 1, [kvHeads, -1]), 2, 3);
    const shape = [g.size(left, 0), g.size(left, 1), g.size(left, 2), -1];
    return g.call('aten::reshape', [g.matmul(grouped, right), shape]);
  };
  const products = g.to(byGroup(g.mul(query, scale), g.transpose(key, 2, 3)), 'float32');
  const scores = g.call('aten::where.ScalarOther', [
    mask,
    softCapped(g, products, softCap),
    HIDDEN_SCORE,
  ]);
  if (!sinks) return byGroup(g.to(g.softmax(scores), g.dtype), value);

  const perHead = g.call('aten::reshape', [{ ...sinks, dtype: 'float32' }, [-1, 1, 1]]);
  const column = g.call('aten::expand_as', [perHead, g.slice(scores, -1, 0, 1)]);
  const shares = g.slice(g.softmax(g.cat([scores, column], -1)), -1, 0, -1);
  return byGroup(g.to(shares, g.dtype), value);
}

export function holdsAllScores(scoring: { softCap?: unknown; sinks?: unknown }): boolean {
  return scoring.softCap !== undefined || Boolean(scoring.sinks);
}

/** Gives [batch, tokens, width], with the heads joined again. */
export function attend(
  g: GraphBuilder,
  inputs: QueryKeyValue,
  mask: Value,
  scoring?: Scoring,
): Value {
  const heads =
    scoring && holdsAllScores(scoring)
      ? attendInSteps(g, inputs, mask, scoring)
      : g.call('aten::scaled_dot_product_attention', [...inputs, mask], {
          scale: scoring?.scale ?? null,
          enable_gqa: true,
        });
  return g.flatten(g.transpose(heads, 1, 2), 2);
}
