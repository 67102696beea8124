import { defined } from '../core/errors.js';
import { int64Tensor, type Tensor } from '../core/tensor.js';
import type { Frame } from '../engine/engine.js';
import type { Call } from './call.js';

export type TokenRows = readonly (readonly number[])[];

export function tokenTensor(rows: TokenRows): Tensor {
  return int64Tensor(rows.flat(), [rows.length, rows[0]?.length ?? 0]);
}

export interface FeedOptions {
  /** For how many tokens, from the end, logits are wanted. */
  readonly logits: number;
  /** For the tokens so far and these; 0 marks padding. By default there is none. */
  readonly mask?: TokenRows | undefined;
  readonly moreWillFollow?: boolean;
  /** Lets a pass that is stopped wind down, so that the tokens before it are not lost. */
  readonly keepsFrame?: boolean;
  readonly label: string;
}

/** A decoder's growing input, and the KV cache that remembers it. */
export class Sequence implements Disposable {
  length = 0;
  readonly #frame: Frame;

  constructor(private call: Call) {
    this.#frame = call.loaded.streamer.createFrame();
  }

  /** Forgets all but the first `length` tokens, and goes on as part of `call`. */
  resume(call: Call, length: number): void {
    this.call = call;
    this.length = length;
  }

  /**
   * Appends `ids` [batch][tokens], in as many passes as the limit on activations calls for.
   * Gives the logits [batch, tokens, vocabulary] of each pass that made any.
   */
  async feed(
    ids: TokenRows,
    { logits, mask, moreWillFollow, keepsFrame, label }: FeedOptions,
  ): Promise<Tensor[]> {
    const { loaded, stopwatch, signal, onProgress } = this.call;
    const count = ids[0]?.length ?? 0;
    const finalLength = this.length + count;
    const mostPerPass = Math.max(1, Math.floor(loaded.tokensPerPass(finalLength) / ids.length));
    const passes = Math.ceil(count / mostPerPass);
    const perPass = Math.ceil(count / passes);
    const firstWanted = count - logits;
    const outputOf = (pass: number): string =>
      (pass + 1) * perPass > firstWanted ? 'logits' : 'hidden';

    const results: Tensor[] = [];
    for (let pass = 0; pass < passes; pass++) {
      const rows = ids.map((row) => row.slice(pass * perPass, (pass + 1) * perPass));
      const end = this.length + defined(rows[0]).length;
      const [output] = await loaded.streamer.runPass({
        frame: this.#frame,
        keepsFrame,
        inputs: {
          input_ids: tokenTensor(rows),
          attention_mask: mask
            ? tokenTensor(mask.map((row) => row.slice(0, end)))
            : noPadding(ids.length, end),
          past_length: this.length,
          expected_length: finalLength,
          first_logit: outputOf(pass) === 'logits' ? Math.max(0, firstWanted - pass * perPass) : -1,
        },
        outputs: [outputOf(pass)],
        next: pass < passes - 1 || moreWillFollow ? [outputOf(pass + 1)] : undefined,
        activationBytes: loaded.activationBytes(
          ids.length * (end - this.length),
          end,
          ids.length * logits,
        ),
        label: passes > 1 ? `${label}, part ${pass + 1} of ${passes}` : label,
        signal,
        onProgress,
      });
      this.length = end;
      stopwatch.countMemory(this.#frame.memory);
      if (outputOf(pass) === 'logits') results.push(defined(output));
    }
    return results;
  }

  [Symbol.dispose](): void {
    this.#frame[Symbol.dispose]();
  }
}

function noPadding(batch: number, tokens: number): Tensor {
  return { dtype: 'bool', shape: [batch, tokens], data: new Uint8Array(batch * tokens).fill(1) };
}
