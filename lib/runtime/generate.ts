import { defined, RexError } from '../core/errors.js';
import { isCount } from '../core/numbers.js';
import { quote } from '../core/text.js';
import type { Call } from './call.js';
import { isConversation, type Message } from './chat/messages.js';
import { type GenerateOptions, resolveGeneration } from './generate-options.js';
import { candidates, draw, seededRandom } from './sampling.js';
import { Sequence } from './sequence.js';
import { TextStream } from './text-stream.js';

/** A text to continue, its token ids, or a conversation to answer. */
export type Prompt = string | readonly number[] | readonly Message[];

/** `stop`: a stop token or a stop string. `length`: `maxTokens`, or the end of the context. */
export type FinishReason = 'stop' | 'length';

export interface Token {
  readonly id: number;
  /** The text that became certain with this token; it may be empty. */
  readonly text: string;
  /** Set on the last token. */
  readonly finishReason?: FinishReason;
}

function checkIds(prompt: unknown, vocabularySize: number): number[] {
  if (!Array.isArray(prompt)) {
    throw new RexError(
      'REX_INVALID_ARGUMENT',
      'The prompt must be a text or an array of token ids or of messages.',
    );
  }
  if (prompt.length === 0) {
    throw new RexError('REX_INVALID_ARGUMENT', 'The prompt is empty. Give at least one token.');
  }
  for (const id of prompt as unknown[]) {
    if (isCount(id) && id < vocabularySize) continue;
    const expected = `This model's token ids are 0 to ${vocabularySize - 1}.`;
    throw new RexError('REX_INVALID_ARGUMENT', `The prompt holds ${quote(id)}. ${expected}`);
  }
  return [...(prompt as number[])];
}

export async function* generateTokens(
  call: Call,
  prompt: Prompt,
  options: GenerateOptions,
): AsyncGenerator<Token, void> {
  const { loaded, stopwatch, signal } = call;
  const { task } = loaded;
  if (task.kind !== 'decoder') {
    const advice =
      task.kind === 'encoder'
        ? 'It is an encoder: use `rex embed`, or embed() or run().'
        : 'It takes tensors: use --input and --output, or run().';
    throw new RexError('REX_INVALID_ARGUMENT', `This model does not generate text. ${advice}`);
  }
  const { model } = task;
  const generation = resolveGeneration(options, task.defaults, task.config);
  const isChat = isConversation(prompt);
  const needsText = isChat || typeof prompt === 'string' || generation.stops.length > 0;
  const tokenizer = await (needsText
    ? loaded.requireTokenizer(signal)
    : loaded.findTokenizer(signal));
  const history = checkIds(
    isChat
      ? await tokenizer?.encodeChat(prompt, {}, signal)
      : typeof prompt === 'string'
        ? tokenizer?.encode(prompt)
        : prompt,
    model.vocabularySize,
  );
  loaded.checkLength(history.length, model.contextLength - 1);

  const maxTokens = Math.min(generation.maxTokens, model.contextLength - history.length);
  const texts = new TextStream(
    tokenizer ?? { decode: () => '' },
    isChat ? [] : history,
    generation.stops,
  );
  const random = seededRandom(generation.seed);
  signal?.throwIfAborted();
  using sequence = new Sequence(call);
  for (let count = 1; ; count++) {
    const [logits] = await sequence.feed([history.slice(sequence.length)], {
      logits: 'last',
      moreWillFollow: count < maxTokens,
      label: count === 1 ? 'Prompt' : `Token ${count}`,
    });
    const id = draw(candidates(defined(logits).data as Float32Array, history, generation), random);
    history.push(id);
    stopwatch.countToken();

    const isStopToken = generation.stopIds.includes(id);
    const text = isStopToken ? '' : texts.push(id);
    if (isStopToken || texts.hasStopped || count === maxTokens) {
      const rest = texts.finish();
      yield {
        id,
        text: text + rest,
        finishReason: isStopToken || texts.hasStopped ? 'stop' : 'length',
      };
      return;
    }
    yield { id, text };
  }
}
