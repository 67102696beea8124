import { defined } from '../core/errors.js';
import { kthHighest } from './sampling.js';
import type { Tokenizer } from './tokenizer.js';

export interface Logprob {
  readonly id: number;
  /** The token on its own: U+FFFD for part of a character, and empty if there is no tokenizer. */
  readonly text: string;
  /** The natural logarithm of its probability, before any sampling option or penalty. */
  readonly logprob: number;
}

export interface TokenLogprobs extends Logprob {
  /** The likeliest tokens in its place, in order. */
  readonly top: Logprob[];
}

export function logprobsOf(
  logits: Float32Array,
  chosen: number,
  count: number,
  tokenizer: Tokenizer | undefined,
): TokenLogprobs {
  const logitOf = (id: number): number => defined(logits[id]);
  const least = kthHighest(logits, Math.max(1, count));
  const top: number[] = [];
  logits.forEach((logit, id) => {
    if (logit >= least) top.push(id);
  });
  top.sort((a, b) => logitOf(b) - logitOf(a));
  const most = logitOf(defined(top[0]));
  const logTotal =
    most + Math.log(logits.reduce((total, logit) => total + Math.exp(logit - most), 0));
  const describe = (id: number): Logprob => ({
    id,
    text: tokenizer?.spell(id) ?? '',
    logprob: logitOf(id) - logTotal,
  });
  return { ...describe(chosen), top: top.slice(0, count).map(describe) };
}
