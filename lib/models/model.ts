import type { Fields } from '../core/fields.js';
import type { Dtype } from '../core/tensor.js';
import type { SentenceRecipe } from '../formats/sentence-transformers.js';
import type { Graph } from '../graph/graph.js';

/** What an architecture is told about a checkpoint. */
export interface ModelSource {
  readonly config: Fields;
  /** What to compute in. */
  readonly dtype: Dtype;
  readonly hasTensor: (name: string) => boolean;
}

export interface Model {
  readonly graph: Graph;
  readonly contextLength: number;
  readonly vocabularySize: number;
  /** An upper estimate of the activation memory that one token needs, when it attends to `context`. */
  readonly activationBytes: (context: number) => number;
}

/**
 * Takes `input_ids` [batch, tokens], `attention_mask` [batch, past + tokens], and three integers:
 * `past_length`; `expected_length`, for which the KV cache makes room; and `first_logit`, the first
 * of the tokens whose results are wanted. Gives `hidden`, and from it `logits`.
 */
export interface DecoderArchitecture {
  readonly kind: 'decoder';
  define(source: ModelSource): Model;
}

/**
 * Takes `input_ids`, `attention_mask` and `token_type_ids`, each [batch, tokens].
 * Gives `last_hidden_state` and the pooled `sentence_embedding`.
 */
export interface EncoderArchitecture {
  readonly kind: 'encoder';
  define(source: ModelSource, recipe: SentenceRecipe): Model;
}

export type Architecture = (DecoderArchitecture | EncoderArchitecture) & {
  /** The entries of `architectures` in config.json that it stands for. */
  readonly classes: RegExp;
};
