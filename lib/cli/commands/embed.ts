import type { Command } from 'commander';

import { RexError } from '../../core/errors.js';
import { decodeText, nonBlankLines } from '../../core/text.js';
import { type ModelFlags, withSettings } from '../flags.js';

interface EmbedFlags extends ModelFlags {
  readonly input: string;
  readonly output: string;
}

async function embed(model: string, flags: EmbedFlags, signal: AbortSignal): Promise<void> {
  const { readLocalFile } = await import('../../storage/local-file.js');
  const { checkTensorOutput, writeTensors } = await import('../tensor-files.js');
  const { Session } = await import('../session.js');
  await checkTensorOutput(flags.output);
  const texts = nonBlankLines(decodeText(await readLocalFile(flags.input, signal), flags.input));
  if (texts.length === 0) {
    throw new RexError('REX_BAD_FILE', `${flags.input} holds no text. Write one text a line.`);
  }

  await using session = await Session.open(model, flags, { signal, unit: 'pass' });
  const { embeddings, metrics } = await session.runtime.embed(texts, session.callOptions);
  const width = embeddings[0]?.length ?? 0;
  const data = new Float32Array(texts.length * width);
  for (const [row, embedding] of embeddings.entries()) data.set(embedding, row * width);
  const tensors = { embeddings: { dtype: 'float32', shape: [texts.length, width], data } } as const;
  session.finish({ outputs: await writeTensors(flags.output, tensors), metrics });
}

export function addEmbed(program: Command, signal: AbortSignal): void {
  const command = program
    .command('embed')
    .description('turn texts into vectors')
    .argument('<model>', 'path or URL of a sentence-transformers or BERT folder')
    .requiredOption('--input <file>', 'one text a line, blank lines skipped; - for standard input')
    .requiredOption('--output <file>', 'one row a text: .npy or .safetensors');
  withSettings(command).action((model: string, flags: EmbedFlags) => embed(model, flags, signal));
}
