import { type Command, InvalidArgumentError, Option } from 'commander';

import { RexError } from '../../core/errors.js';
import { quote } from '../../core/text.js';
import {
  GENERATION_FLAGS,
  type GenerationFlags,
  type ModelFlags,
  withArch,
  withGeneration,
  withSettings,
} from '../flags.js';

interface RunFlags extends ModelFlags, GenerationFlags {
  readonly prompt?: string;
  readonly ids?: number[];
  readonly input?: string;
  readonly output?: string;
}

const FOR_GENERATING = ['prompt', 'ids', ...GENERATION_FLAGS.map((flag) => flag.attributeName())];

function parseIds(text: string): number[] {
  const parts = text.trim().split(/\s*,\s*|\s+/);
  if (parts.every((part) => /^\d+$/.test(part))) return parts.map(Number);
  throw new InvalidArgumentError('It must be token ids, such as 1,2,3.');
}

async function generate(
  model: string,
  prompt: string | number[],
  flags: RunFlags,
  signal: AbortSignal,
): Promise<void> {
  const { generationFrom, Session } = await import('../session.js');
  const options = generationFrom(flags);
  await using session = await Session.open(model, flags, { signal, unit: 'token' });
  await session.generate(prompt, options);
}

async function forward(
  model: string,
  [input, output]: [string, string],
  flags: RunFlags,
  signal: AbortSignal,
): Promise<void> {
  const { checkTensorOutput, readTensors, writeTensors } = await import('../tensor-files.js');
  const { Session } = await import('../session.js');
  await checkTensorOutput(output);
  await using session = await Session.open(model, flags, { signal, unit: 'pass' });
  const inputs = await readTensors(input, session.runtime.task);
  const { outputs, metrics } = await session.runtime.run(inputs, session.callOptions);
  const written = await writeTensors(output, outputs);
  const left = Object.keys(outputs).filter((name) => !(name in written));
  if (left.length > 0) {
    session.logger.warn(
      `A .npy file holds one tensor. To keep ${quote(left)} too, write .safetensors.`,
    );
  }
  session.finish({ outputs: written, metrics });
}

export function addRun(program: Command, signal: AbortSignal): void {
  const command = program
    .command('run')
    .description('generate from a prompt, or run one forward pass')
    .argument('<model>', "path or URL of a model's folder, manifest or weights file")
    .option('--prompt <text>', 'the text to continue')
    .addOption(
      new Option('--ids <list>', 'the prompt as token ids: 1,2,3')
        .argParser(parseIds)
        .conflicts('prompt'),
    )
    .addOption(
      new Option('--input <file>', 'tensors for a forward pass: .safetensors or .npy').conflicts(
        FOR_GENERATING,
      ),
    )
    .addOption(new Option('--output <file>', 'where its outputs go').conflicts(FOR_GENERATING));
  withSettings(withArch(withGeneration(command))).action((model: string, flags: RunFlags) => {
    const { prompt = flags.ids, input, output } = flags;
    if (prompt !== undefined) return generate(model, prompt, flags, signal);
    if (input !== undefined && output !== undefined) {
      return forward(model, [input, output], flags, signal);
    }
    throw new RexError(
      'REX_INVALID_ARGUMENT',
      'Give --prompt TEXT, --ids 1,2,3, or both --input and --output.',
    );
  });
}
