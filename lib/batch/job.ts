// Each block's answers are saved beside the output, under a name made from all that decides them.
// So a job that is run again does only what is missing, whatever stopped it and on whichever machine.
import { createHash } from 'node:crypto';

import { mapAsTheyEnd, mapLimited } from '../core/async.js';
import { codeOf, RexError } from '../core/errors.js';
import type { Line } from '../core/lines.js';
import { Meter } from '../core/meter.js';
import type { GenerateOptions } from '../runtime/generate-options.js';
import type { StorageContext } from '../storage/context.js';
import type { Folder } from '../storage/folder.js';
import { openLocation } from '../storage/location.js';
import { unlessNotFound } from '../storage/store.js';
import { blocksOf, linesOf } from './blocks.js';

export interface Block {
  readonly model: string;
  readonly defaults: GenerateOptions;
  readonly lines: readonly Line[];
}

/** This process's own model, or workers. */
export interface Answerer {
  readonly blocksAtOnce: number;
  /** `name` is the same whenever this job asks for this block. It calls `save` with the output's lines. */
  answer(block: Block, name: string, save: (text: string) => Promise<void>): Promise<void>;
}

export interface JobOptions extends Omit<Block, 'lines'> {
  readonly input: string;
  readonly output: string;
  readonly batchSize: number | undefined;
  readonly showsProgress: boolean;
  readonly storage: StorageContext;
  readonly signal: AbortSignal;
}

export interface Summary {
  readonly lines: number;
  /** Those that were answered with an error, and those that an earlier run had answered. */
  readonly errors: number;
  readonly resumed: number;
}

interface File {
  readonly folder: Folder;
  readonly key: string;
}

const PARTS_VERSION = 1;
const BLOCK_LINES = { generating: 64, embedding: 1024 };

const hashOf = (value: unknown): string =>
  createHash('sha256').update(JSON.stringify(value)).digest('hex').slice(0, 32);

async function fileAt(location: string, { storage, signal }: JobOptions): Promise<File> {
  const { folder, fileName } = await openLocation(location, () => true, storage, signal);
  if (fileName !== undefined) return { folder, key: fileName };
  throw new RexError(
    'REX_INVALID_ARGUMENT',
    `${folder.describe()} is a folder. Name a file in it.`,
  );
}

export class Job implements AsyncDisposable {
  readonly #parts: string[] = [];
  readonly #partsFolder: string;

  private constructor(
    private readonly input: File,
    private readonly output: File,
    private readonly options: JobOptions,
  ) {
    this.#partsFolder = `${output.key}.parts`;
  }

  static async open(options: JobOptions): Promise<Job> {
    const [input, output] = [
      await fileAt(options.input, options),
      await fileAt(options.output, options),
    ];
    if (input.folder.describe(input.key) === output.folder.describe(output.key)) {
      throw new RexError(
        'REX_INVALID_ARGUMENT',
        'The output would replace the input. Name another file.',
      );
    }
    await input.folder.stat(input.key, options.signal);
    return new Job(input, output, options);
  }

  async run(answerer: Answerer): Promise<Summary> {
    const { batchSize, showsProgress, signal } = this.options;
    const { folder } = this.output;
    // Now, and not after the first block, if the output cannot be written.
    const note = `${this.#partsFolder}/README`;
    await folder.write(
      note,
      Buffer.from('What `rex batch` has answered so far. It goes when the job ends.\n'),
      { signal },
    );

    let [total, isEmbedding] = [0, false];
    for await (const { text = '' } of this.#lines()) {
      if (total++ === 0) isEmbedding = /"input"\s*:/.test(text);
    }
    const blocks = blocksOf(
      this.#lines(),
      batchSize ?? BLOCK_LINES[isEmbedding ? 'embedding' : 'generating'],
    );
    let resumed = 0;
    {
      using meter = new Meter('Answered', showsProgress, total, { unit: 'lines' });
      const outcomes = mapAsTheyEnd(blocks, answerer.blocksAtOnce, (lines, index) =>
        this.#answer(lines, index, answerer),
      );
      for await (const { count, wasThere } of outcomes) {
        if (wasThere) resumed += count;
        meter.count(count);
      }
    }
    const counts = await this.#joinParts();
    await this.#removeParts([note, ...this.#parts]);
    return { ...counts, resumed };
  }

  async [Symbol.asyncDispose](): Promise<void> {
    for (const { folder } of [this.input, this.output]) await folder[Symbol.asyncDispose]();
  }

  #lines(): AsyncGenerator<Line> {
    const { folder, key } = this.input;
    return linesOf(folder.readStream(key, { signal: this.options.signal }));
  }

  async #answer(
    lines: readonly Line[],
    index: number,
    answerer: Answerer,
  ): Promise<{ count: number; wasThere: boolean }> {
    const { model, defaults, signal } = this.options;
    const { folder } = this.output;
    const block = { model, defaults, lines };
    const key = (this.#parts[index] =
      `${this.#partsFolder}/v${PARTS_VERSION}-${hashOf(block)}.jsonl`);
    const wasThere = (await unlessNotFound(folder.stat(key, signal))) !== undefined;
    const save = (text: string): Promise<void> => folder.write(key, Buffer.from(text), { signal });
    if (!wasThere) await answerer.answer(block, hashOf(folder.describe(key)), save);
    return { count: lines.length, wasThere };
  }

  async #joinParts(): Promise<Omit<Summary, 'resumed'>> {
    const [{ folder, key }, { signal }, parts] = [this.output, this.options, this.#parts];
    const counts = { lines: 0, errors: 0 };
    async function* content(): AsyncGenerator<Uint8Array> {
      for (const part of parts) {
        const text = Buffer.from(await folder.readFile(part, Infinity, signal));
        for (const line of text.toString().split('\n').slice(0, -1)) {
          counts.lines++;
          if ((JSON.parse(line) as { error?: unknown }).error) counts.errors++;
        }
        yield text;
      }
    }
    await folder.write(key, content(), { contentType: 'application/jsonl', signal });
    return counts;
  }

  /** With those of earlier runs on other input, where the store can list them. */
  async #removeParts(own: readonly string[]): Promise<void> {
    const [{ folder }, { signal }] = [this.output, this.options];
    const keys = new Set(own);
    try {
      for await (const { key } of folder.list(`${this.#partsFolder}/v`, { signal })) {
        if (/\/v\d+-[\da-f]{32}\.jsonl$/.test(key)) keys.add(key);
      }
    } catch (error) {
      if (codeOf(error) !== 'REX_UNSUPPORTED') throw error;
    }
    await mapLimited([...keys], 16, (key) => folder.remove(key, signal));
    await folder.removeFolder(this.#partsFolder, signal).catch(() => undefined);
  }
}
