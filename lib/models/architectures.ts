import { RexError } from '../core/errors.js';
import type { Fields } from '../core/fields.js';
import { quote } from '../core/text.js';
import { defineBert } from './families/bert.js';
import { defineGemma2, defineGemma3, defineGemma3Text } from './families/gemma.js';
import { defineGptOss } from './families/gpt-oss.js';
import { defineGpt2 } from './families/gpt2.js';
import { defineLlama } from './families/llama.js';
import { defineMistral, defineMixtral } from './families/mistral.js';
import { definePhi3 } from './families/phi3.js';
import { defineQwen2, defineQwen3, defineQwen3Moe } from './families/qwen.js';
import { defineXlmRoberta } from './families/xlm-roberta.js';
import type { Architecture, DecoderArchitecture, EncoderArchitecture } from './model.js';

function decoder(className: string, define: DecoderArchitecture['define']): Architecture {
  return { kind: 'decoder', className, classes: new RegExp(`^${className}$`, 'i'), define };
}

/** One with a task head is run as its encoder, as sentence-transformers does. */
function encoder(stem: string, define: EncoderArchitecture['define']): Architecture {
  const classes = new RegExp(`^${stem}(Model|For\\w+)$`);
  return { kind: 'encoder', className: `${stem}Model`, classes, define };
}

/** By `model_type`. */
const ARCHITECTURES = new Map([
  ['llama', decoder('LlamaForCausalLM', defineLlama)],
  ['mistral', decoder('MistralForCausalLM', defineMistral)],
  ['mixtral', decoder('MixtralForCausalLM', defineMixtral)],
  ['qwen2', decoder('Qwen2ForCausalLM', defineQwen2)],
  ['qwen3', decoder('Qwen3ForCausalLM', defineQwen3)],
  ['qwen3_moe', decoder('Qwen3MoeForCausalLM', defineQwen3Moe)],
  ['gemma2', decoder('Gemma2ForCausalLM', defineGemma2)],
  ['gemma3_text', decoder('Gemma3ForCausalLM', defineGemma3Text)],
  ['gemma3', decoder('Gemma3ForConditionalGeneration', defineGemma3)],
  ['phi3', decoder('Phi3ForCausalLM', definePhi3)],
  ['gpt2', decoder('GPT2LMHeadModel', defineGpt2)],
  ['gpt_oss', decoder('GptOssForCausalLM', defineGptOss)],
  ['bert', encoder('Bert', defineBert)],
  ['xlm-roberta', encoder('XLMRoberta', defineXlmRoberta)],
]);

/** The formats that Rex reads have been folded into their tensors, and are gone from the config. */
function refuseQuantization(config: Fields): void {
  if (!config.has('quantization_config')) return;
  const quantization = config.object('quantization_config');
  throw quantization.has('quant_method')
    ? quantization.unsupported('quant_method', ['fp8', 'mxfp4'])
    : config.unsupported('quantization_config');
}

export function findArchitecture(config: Fields): Architecture {
  const type = config.string('model_type');
  const classes = config.list('architectures');
  const architecture = ARCHITECTURES.get(type);
  if (
    !architecture ||
    !classes.every((name) => typeof name === 'string' && architecture.classes.test(name))
  ) {
    const found = [type, ...classes].map(quote).join(', ');
    const supported = architecture
      ? `${type} as ${architecture.className}`
      : [...ARCHITECTURES.keys()].join(', ');
    throw new RexError(
      'REX_UNSUPPORTED',
      `Unknown architecture ${found} in ${config.source}. Supported: ${supported}.`,
    );
  }
  for (const fields of [config, config.object('text_config')]) refuseQuantization(fields);
  return architecture;
}
