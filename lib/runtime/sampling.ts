// From logits to the next token, by transformers' rules and in its order.
import { defined, RexError } from '../core/errors.js';

export interface Sampling {
  /** 0 is greedy. */
  readonly temperature: number;
  /** 0 keeps every token. */
  readonly topK: number;
  readonly topP: number;
  readonly minP: number;
  readonly repetitionPenalty: number;
}

/** The nth of a seed's numbers in [0, 1), on every platform. */
function randomAt(seed: number, nth: number): number {
  // SplitMix64, by Steele, Lea and Flood.
  let mixed = BigInt.asUintN(64, BigInt(seed) + BigInt(nth + 1) * 0x9e3779b97f4a7c15n);
  mixed = BigInt.asUintN(64, (mixed ^ (mixed >> 30n)) * 0xbf58476d1ce4e5b9n);
  mixed = BigInt.asUintN(64, (mixed ^ (mixed >> 27n)) * 0x94d049bb133111ebn);
  return Number((mixed ^ (mixed >> 31n)) >> 11n) / 2 ** 53;
}

function highest(scores: Float32Array): number {
  let [best, bestScore] = [0, -Infinity];
  for (let id = 0; id < scores.length; id++) {
    const score = scores[id] ?? NaN;
    if (score > bestScore) [best, bestScore] = [id, score];
    else if (Number.isNaN(score)) {
      const advice = 'The weights may be damaged; if you set --dtype, try float32.';
      throw new RexError('REX_ENGINE', `The model's logits are not numbers. ${advice}`);
    }
  }
  return best;
}

/** To sort a whole vocabulary would take as long as a small model's pass. */
export function kthHighest(scores: Float32Array, k: number): number {
  if (k >= scores.length) return -Infinity;
  // Sorted whenever it is full, which leaves the k highest so far in its upper half.
  const kept = new Float32Array(2 * k).fill(-Infinity);
  let [count, least] = [0, -Infinity];
  for (let id = 0; id < scores.length; id++) {
    const score = scores[id] ?? least;
    if (score <= least) continue;
    kept[count++] = score;
    if (count === k) [count, least] = [0, defined(kept.sort()[k])];
  }
  return defined(kept.sort()[k]);
}

function totalOf(weights: Float32Array): number {
  let total = 0;
  for (let id = 0; id < weights.length; id++) total += weights[id] ?? 0;
  return total;
}

/** Works in arrays of its own, since a megabyte of garbage for each token would soon add up. */
export class Sampler {
  readonly #weights: Float32Array;
  readonly #sorted: Float32Array;
  #draws = 0;

  constructor(
    private readonly sampling: Sampling,
    vocabularySize: number,
    private readonly seed = 0,
  ) {
    this.#weights = new Float32Array(vocabularySize);
    this.#sorted = new Float32Array(vocabularySize);
  }

  /** The token that follows `history`. `draw` says which of the seed's numbers decides. */
  next(logits: Float32Array, history: readonly number[], draw = this.#draws++): number {
    if (this.sampling.temperature === 0) return highest(this.#penalised(logits, history));
    const weights = this.weigh(logits, history);
    let point = randomAt(this.seed, draw) * totalOf(weights);
    for (let id = 0; id < weights.length; id++) if ((point -= weights[id] ?? 0) < 0) return id;
    return weights.indexOf(1);
  }

  /** Each token's probability as a share of the best one's, until the next call. */
  weigh(logits: Float32Array, history: readonly number[]): Float32Array {
    const { temperature, topK, topP, minP } = this.sampling;
    const weights = this.#penalised(logits, history);
    const best = highest(weights);
    const bestScore = defined(weights[best]);
    const leastScore = topK > 0 ? kthHighest(weights, topK) : -Infinity;
    for (let id = 0; id < weights.length; id++) {
      const score = weights[id] ?? 0;
      // An infinite best score leaves no other a chance.
      weights[id] = score < leastScore ? 0 : Math.exp((score - bestScore) / temperature) || 0;
    }
    weights[best] = 1;
    const least = Math.max(minP, topP < 1 ? this.#leastInNucleus(weights) : 0);
    for (let id = 0; id < weights.length; id++) if ((weights[id] ?? 0) < least) weights[id] = 0;
    return weights;
  }

  #penalised(logits: Float32Array, history: readonly number[]): Float32Array {
    const { repetitionPenalty: penalty } = this.sampling;
    const scores = this.#weights;
    scores.set(logits);
    for (const id of penalty === 1 ? [] : history) {
      const logit = defined(logits[id]);
      scores[id] = logit < 0 ? logit * penalty : logit / penalty;
    }
    return scores;
  }

  /** The least weight among the likeliest tokens that together have the share top-p. */
  #leastInNucleus(weights: Float32Array): number {
    const total = totalOf(weights);
    let room = this.sampling.topP * total;
    // Tokens below this cannot add up to what is left out, so they need no sorting.
    const floor = (total - room) / weights.length;
    let count = 0;
    for (let id = 0; id < weights.length; id++) {
      const weight = weights[id] ?? 0;
      if (weight >= floor) this.#sorted[count++] = weight;
    }
    return (
      this.#sorted
        .subarray(0, count)
        .sort()
        .findLast((weight) => (room -= weight) <= 0) ?? floor
    );
  }
}
