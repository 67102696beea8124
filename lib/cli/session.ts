// What every command that runs a model does around its own work.
import { Logger } from '../core/logger.js';
import type { CallOptions } from '../core/progress.js';
import { formatSize } from '../core/sizes.js';
import { checkGenerateOptions, type GenerateOptions } from '../runtime/generate-options.js';
import type { Prompt } from '../runtime/generate.js';
import type { Metrics } from '../runtime/metrics.js';
import { collectTokens, Runtime } from '../runtime/runtime.js';
import type { GenerationFlags, ModelFlags } from './flags.js';
import { archFrom, settingsFrom } from './settings.js';
import { printJson, Terminal } from './terminal.js';

export interface SessionOptions {
  readonly signal: AbortSignal;
  /** What one walk through the weights gives. */
  readonly unit: 'token' | 'pass';
  /** Logged first. */
  readonly notice?: string;
}

function summarise(metrics: Metrics, tokens: number | undefined): string {
  const seconds = (milliseconds: number): string => `${(milliseconds / 1000).toFixed(2)} s`;
  const share = Math.round((100 * metrics.peakResidentBytes) / metrics.modelBytes);
  const speed = `first after ${seconds(metrics.firstTokenMs)}, then ${Number(metrics.tokensPerSecond.toPrecision(3))} a second`;
  return [
    tokens === undefined
      ? `Done in ${seconds(metrics.totalTimeMs)}`
      : `${tokens} ${tokens === 1 ? 'token' : 'tokens'} in ${seconds(metrics.totalTimeMs)} (${speed})`,
    `fetched ${formatSize(metrics.bytesFetched)} in ${metrics.requests} requests`,
    `peak weights in memory ${formatSize(metrics.peakResidentBytes)} (${share}% of the model).`,
  ].join('; ');
}

/** Checked before the model is loaded, so that a wrong call fails at once. */
export function generationFrom(flags: GenerationFlags): GenerateOptions {
  const { maxTokens, temperature, topK, topP, seed, stop } = flags;
  const options = { maxTokens, temperature, topK, topP, seed, stop };
  checkGenerateOptions(options);
  return options;
}

export class Session implements AsyncDisposable {
  private constructor(
    readonly runtime: Runtime,
    /** For every call to the runtime. */
    readonly callOptions: CallOptions,
    private readonly terminal: Terminal,
    readonly logger: Logger,
    private readonly json: boolean,
  ) {}

  /** Loads the model, and says what running it will cost. */
  static async open(
    model: string,
    flags: ModelFlags,
    { signal, unit, notice }: SessionOptions,
  ): Promise<Session> {
    const settings = await settingsFrom(flags);
    const terminal = new Terminal(settings.observability);
    const logger = new Logger(settings.observability);
    if (notice !== undefined) logger.info(notice);
    const callOptions = { signal, onProgress: terminal.showProgress };
    const runtime = await Runtime.open(model, settings, {
      ...callOptions,
      ...(await archFrom(flags)),
    }).finally(() => {
      terminal.clearProgress();
    });
    const { modelBytes, budgetBytes, bytesPerPass } = runtime.info;
    logger.info(
      `Model ${formatSize(modelBytes)}, budget ${formatSize(budgetBytes)}, ${formatSize(bytesPerPass)} to fetch per ${unit}.`,
    );
    return new Session(runtime, callOptions, terminal, logger, flags.json ?? false);
  }

  /** Prints the text as it comes, after `lead`. A model with no tokenizer gets its ids printed. */
  async generate(prompt: Prompt, options: GenerateOptions, lead = ''): Promise<void> {
    const print = (text: string): void => {
      if (!this.json) this.terminal.print(text);
    };
    print(lead);
    const tokens = this.runtime.stream(prompt, { ...options, ...this.callOptions });
    const result = await collectTokens(tokens, ({ text }) => {
      print(text);
    });
    if (result.text === '' && typeof prompt !== 'string') print(result.ids.join(','));
    this.finish(result, result.ids.length);
  }

  finish(result: { readonly metrics: Metrics; readonly outputs?: object }, tokens?: number): void {
    this.terminal.endLine();
    if (this.json) printJson(result);
    else this.logger.info(summarise(result.metrics, tokens));
  }

  async [Symbol.asyncDispose](): Promise<void> {
    this.terminal.endLine();
    await this.runtime.close();
  }
}
