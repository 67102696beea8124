// From logits to the next token, by transformers' rules and in its order.
import { randomInt } from 'node:crypto';

import { defined, RexError } from '../core/errors.js';
import { sum } from '../core/numbers.js';

export interface Sampling {
  /** 0 is greedy. */
  readonly temperature: number;
  /** 0 keeps every token. */
  readonly topK: number;
  readonly topP: number;
  readonly minP: number;
  readonly repetitionPenalty: number;
}

export interface Candidate {
  readonly id: number;
  /** Its probability, times a factor that all candidates share. */
  readonly weight: number;
}

/** Numbers in [0, 1). The same seed gives the same numbers on every platform. */
export function seededRandom(seed = randomInt(2 ** 48 - 1)): () => number {
  // SplitMix64, by Steele, Lea and Flood.
  let state = BigInt(seed);
  return () => {
    let mixed = (state = BigInt.asUintN(64, state + 0x9e3779b97f4a7c15n));
    mixed = BigInt.asUintN(64, (mixed ^ (mixed >> 30n)) * 0xbf58476d1ce4e5b9n);
    mixed = BigInt.asUintN(64, (mixed ^ (mixed >> 27n)) * 0x94d049bb133111ebn);
    return Number((mixed ^ (mixed >> 31n)) >> 11n) / 2 ** 53;
  };
}

function penalised(
  logits: Float32Array,
  history: readonly number[],
  penalty: number,
): Float32Array {
  if (penalty === 1) return logits;
  const scores = logits.slice();
  for (const id of new Set(history)) {
    const logit = defined(logits[id]);
    scores[id] = logit < 0 ? logit * penalty : logit / penalty;
  }
  return scores;
}

function highest(scores: Float32Array): Candidate {
  let [best, bestScore] = [0, -Infinity];
  for (let id = 0; id < scores.length; id++) {
    const score = scores[id] ?? NaN;
    if (score > bestScore) [best, bestScore] = [id, score];
    else if (Number.isNaN(score)) {
      const advice = 'The weights may be damaged; if you set --dtype, try float32.';
      throw new RexError('REX_ENGINE', `The model's logits are not numbers. ${advice}`);
    }
  }
  return { id: best, weight: 1 };
}

/** The tokens that may follow `history`. */
export function candidates(
  logits: Float32Array,
  history: readonly number[],
  sampling: Sampling,
): Candidate[] {
  const { temperature, topK, topP, minP } = sampling;
  const scores = penalised(logits, history, sampling.repetitionPenalty);
  const best = highest(scores);
  const bestScore = defined(scores[best.id]);
  if (temperature === 0 || !Number.isFinite(bestScore)) return [best];

  const least = topK > 0 ? (scores.toSorted().at(-topK) ?? -Infinity) : -Infinity;
  const kept: Candidate[] = [];
  scores.forEach((score, id) => {
    if (score >= least) kept.push({ id, weight: Math.exp((score - bestScore) / temperature) });
  });
  if (topP < 1) {
    let room = topP * sum(kept, ({ weight }) => weight);
    const last = kept
      .sort((a, b) => b.weight - a.weight)
      .findIndex(({ weight }) => (room -= weight) <= 0);
    if (last >= 0) kept.length = last + 1;
  }
  return kept.filter(({ weight }) => weight > 0 && weight >= minP);
}

export function draw(choices: readonly Candidate[], random: () => number): number {
  let point = random() * sum(choices, ({ weight }) => weight);
  return defined(choices.find(({ weight }) => (point -= weight) < 0) ?? choices.at(-1)).id;
}
