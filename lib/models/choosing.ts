// The end of every decoder: from logits to tokens, so that only those leave the device.
import type { GraphBuilder } from '../graph/builder.js';
import type { Value } from '../graph/graph.js';

const SETTINGS = ['history', 'temperature', 'top_k', 'top_p', 'min_p', 'repetition_penalty'];

/**
 * A token for each row of `logits`, by one of the random `points`. For each, the ranked outputs have
 * that token and then its likeliest `rivals`, before any sampling option or penalty.
 */
export function chooseTokens(
  g: GraphBuilder,
  logits: Value,
): Record<'tokens' | 'ranked_ids' | 'ranked_logprobs', Value> {
  const rows = g.flatten(logits, 0, 1);
  const weights = g.call('rex::weigh', [rows, ...SETTINGS.map((name) => g.input(name))]);
  const tokens = g.call('rex::draw', [weights, g.input('points')]);

  const logprobs = g.call('aten::log_softmax.int', [rows, -1]);
  const chosen = g.unsqueeze(g.call('aten::clamp_min', [tokens, 0]), 1);
  const ids = g.cat([chosen, g.topk(logprobs, g.input('rivals'))[1]], 1);
  return { tokens, ranked_ids: ids, ranked_logprobs: g.call('aten::gather', [logprobs, 1, ids]) };
}
