import { RexError } from '../core/errors.js';
import type { Fields } from '../core/fields.js';
import { quote } from '../core/text.js';
import { defineBert } from './bert.js';
import { defineLlama } from './llama.js';
import type { Architecture } from './model.js';

/** By `model_type`. A BERT with a task head is run as its encoder, as sentence-transformers does. */
const ARCHITECTURES = new Map<string, Architecture>([
  ['llama', { kind: 'decoder', classes: /^LlamaForCausalLM$/i, define: defineLlama }],
  ['bert', { kind: 'encoder', classes: /^Bert(Model|For\w+)$/, define: defineBert }],
]);

export function findArchitecture(config: Fields): Architecture {
  const type = config.string('model_type');
  const classes = config.list('architectures');
  const architecture = ARCHITECTURES.get(type);
  if (
    !architecture ||
    !classes.every((name) => typeof name === 'string' && architecture.classes.test(name))
  ) {
    const found = [type, ...classes].map(quote).join(', ');
    const supported = 'Supported: llama (LlamaForCausalLM) and bert (BertModel).';
    throw new RexError(
      'REX_UNSUPPORTED',
      `Unknown architecture ${found} in ${config.source}. ${supported}`,
    );
  }
  config.refuseUnless('quantization_config');
  return architecture;
}
