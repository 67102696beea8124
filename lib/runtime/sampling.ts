// Asks a decoder's graph for tokens in place of logits. native/kernels/sampling.cpp has the rules.
import { defined, RexError } from '../core/errors.js';
import { int64Tensor, numbersOf, type Tensor } from '../core/tensor.js';
import type { Readout } from './sequence.js';

export interface Sampling {
  /** 0 is greedy. */
  readonly temperature: number;
  /** 0 keeps every token. */
  readonly topK: number;
  readonly topP: number;
  readonly minP: number;
  readonly repetitionPenalty: number;
}

export interface Choice {
  readonly id: number;
  /** If they were asked for: its own, and then those of the likeliest tokens in order. */
  readonly logprobs: readonly { readonly id: number; readonly logprob: number }[];
}

/** The nth of a seed's numbers in [0, 1), on every platform. */
function randomAt(seed: number, nth: number): number {
  // SplitMix64, by Steele, Lea and Flood.
  let mixed = BigInt.asUintN(64, BigInt(seed) + BigInt(nth + 1) * 0x9e3779b97f4a7c15n);
  mixed = BigInt.asUintN(64, (mixed ^ (mixed >> 30n)) * 0xbf58476d1ce4e5b9n);
  mixed = BigInt.asUintN(64, (mixed ^ (mixed >> 27n)) * 0x94d049bb133111ebn);
  return Number((mixed ^ (mixed >> 31n)) >> 11n) / 2 ** 53;
}

function choicesIn([tokens, ranked, logprobs]: readonly Tensor[]): Choice[] {
  const ids = numbersOf(defined(tokens));
  if (ids.includes(-1)) {
    const advice = 'The weights may be damaged; if you set --dtype, try float32.';
    throw new RexError('REX_ENGINE', `The model's logits are not numbers. ${advice}`);
  }
  const all = (ranked ? numbersOf(ranked) : []).map((id, place) => ({
    id,
    logprob: Number(logprobs?.data[place]),
  }));
  const each = all.length / ids.length;
  return ids.map((id, row) => ({ id, logprobs: all.slice(row * each, (row + 1) * each) }));
}

/** The nth token after a prompt is decided by the seed's nth number, whoever samples it and when. */
export class Sampler {
  constructor(
    private readonly sampling: Sampling,
    private readonly seed: number,
    private readonly promptLength: number,
    /** Set if log-probabilities are wanted: of how many other tokens. */
    private readonly rivals?: number,
  ) {}

  /** For a sequence that is being fed `history`. */
  readout(history: readonly number[]): Readout<Choice> {
    const { temperature, topK, topP, minP, repetitionPenalty } = this.sampling;
    return {
      outputs: this.rivals === undefined ? ['tokens'] : ['tokens', 'ranked_ids', 'ranked_logprobs'],
      inputsFor: (end, rows) => ({
        history: int64Tensor(repetitionPenalty === 1 ? [] : history.slice(0, end)),
        points: {
          dtype: 'float64',
          shape: [rows],
          data: Float64Array.from({ length: rows }, (_, row) =>
            randomAt(this.seed, end - rows + row + 1 - this.promptLength),
          ),
        },
        temperature,
        top_k: topK,
        top_p: topP,
        min_p: minP,
        repetition_penalty: repetitionPenalty,
        rivals: this.rivals ?? 0,
      }),
      read: choicesIn,
    };
  }
}
