// The flags that several commands share.
import { type Command, InvalidArgumentError, Option } from 'commander';

import { numberIfNumeric } from '../core/numbers.js';

interface SettingFlag {
  readonly option: Option;
  readonly setting: string;
}

/** What commander parsed. The flags for settings are checked later, by the settings' own schema. */
export interface ModelFlags {
  readonly json?: boolean;
  readonly config?: string;
  readonly [attribute: string]: unknown;
}

export interface GenerationFlags {
  readonly maxTokens?: number;
  readonly temperature?: number;
  readonly topK?: number;
  readonly topP?: number;
  readonly seed?: number;
  readonly stop?: string[];
}

function flag(flags: string, setting: string, description: string): SettingFlag {
  return { option: new Option(flags, description).helpGroup('Settings:'), setting };
}

function numericFlag(flags: string, setting: string, description: string): SettingFlag {
  return { option: flag(flags, setting, description).option.argParser(numberIfNumeric), setting };
}

export const SETTING_FLAGS = [
  flag(
    '--budget <size>',
    'cache.maxMemoryCacheBytes',
    'most weight bytes in memory, such as 600MB (default: half the free memory)',
  ),
  numericFlag(
    '--max-local-fraction <share>',
    'cache.maxLocalFractionOfModel',
    'largest share of the model in memory; 1 lifts the cap (default: 0.4)',
  ),
  flag('--policy <name>', 'cache.policy', 'what to keep in memory: optimal'),
  flag('--max-fetch <size>', 'storage.maxFetchBytes', 'stop before fetching more than this'),
  numericFlag(
    '--concurrency <count>',
    'storage.maxConcurrentFetches',
    'most requests at once (default: 16)',
  ),
  flag('--base-url <url>', 'storage.baseUrl', 'where the weights are, if not beside config.json'),
  flag('--device <name>', 'device', 'auto or cpu'),
  flag('--dtype <name>', 'dtype', 'compute in auto (float32), float32, bfloat16 or float16'),
  flag('--log-level <level>', 'observability.logLevel', 'debug, info, warn or error'),
];

export function parseNumber(text: string): number {
  const value = numberIfNumeric(text);
  if (typeof value !== 'number') throw new InvalidArgumentError('It must be a number.');
  return value;
}

export function withJson(command: Command): Command {
  return command.option('--json', 'print the result as one JSON object');
}

export function withSettings(command: Command): Command {
  for (const { option } of SETTING_FLAGS) command.addOption(option);
  const file = new Option('--config <file>', 'read settings from a JSON or YAML file');
  return withJson(command).addOption(file.helpGroup('Settings:'));
}

export function withGeneration(command: Command): Command {
  return command
    .option('--max-tokens <count>', 'most new tokens', parseNumber)
    .option('--temperature <number>', '0 is greedy', parseNumber)
    .option('--top-k <count>', 'sample from this many of the likeliest tokens', parseNumber)
    .option('--top-p <share>', 'sample from the likeliest tokens that add up to this', parseNumber)
    .option('--seed <number>', 'make sampling repeatable', parseNumber)
    .option('--stop <text>', 'stop before this text; may be repeated', (text, all?: string[]) => [
      ...(all ?? []),
      text,
    ]);
}
