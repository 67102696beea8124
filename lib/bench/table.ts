// A benchmark's cases as rows: for people, and as CSV.
import { formatSize } from '../core/sizes.js';
import type { Figures } from './figures.js';

export interface Case extends Figures {
  readonly policy: string;
}

export function threeDigits(value: number): string {
  return String(Number(value.toPrecision(3)));
}

export function formatTime(milliseconds: number): string {
  return milliseconds < 999.5
    ? `${threeDigits(milliseconds)} ms`
    : `${threeDigits(milliseconds / 1000)} s`;
}

const percent = (share: number): string => `${Math.round(100 * share)}%`;

/** The headings, and then a row for each case. */
export function tableOf(cases: readonly Case[]): string[][] {
  const [one, many] = cases[0]?.unit === 'token' ? ['token', 'Tokens'] : ['pass', 'Passes'];
  const columns: Record<string, (figures: Case) => string> = {
    Budget: ({ budgetBytes }) => formatSize(budgetBytes),
    Policy: ({ policy }) => policy,
    [`First ${one}`]: ({ firstTokenMs }) => formatTime(firstTokenMs),
    [`${many}/s`]: ({ tokensPerSecond }) => threeDigits(tokensPerSecond),
    p50: ({ p50Ms }) => formatTime(p50Ms),
    p95: ({ p95Ms }) => formatTime(p95Ms),
    [`Bytes/${one}`]: ({ bytesPerInference }) => formatSize(bytesPerInference),
    'Of floor': ({ bytesPerInference, floorBytes }) =>
      floorBytes > 0 ? `${(bytesPerInference / floorBytes).toFixed(3)} x` : '-',
    Link: ({ linkUse, bytesPerSecond }) =>
      linkUse === null ? `${formatSize(bytesPerSecond)}/s` : percent(linkUse),
    Stalled: ({ stallMs, meanMs, timesMs }) => percent(stallMs / (meanMs * timesMs.length)),
    'Peak RSS': ({ peakRssBytes }) => formatSize(peakRssBytes),
  };
  const cells = Object.values(columns);
  return [Object.keys(columns), ...cases.map((figures) => cells.map((cell) => cell(figures)))];
}

export function alignedLines(table: readonly (readonly string[])[]): string[] {
  const widthOf = (column: number): number =>
    Math.max(...table.map((row) => row[column]?.length ?? 0));
  return table.map((row) => row.map((cell, column) => cell.padStart(widthOf(column))).join('  '));
}

/** Every figure that is one value. None is a user's text, so nothing needs quoting. */
export function toCsv(cases: readonly Case[]): string {
  const scalarsOf = (figures: Case): [string, unknown][] =>
    Object.entries(figures).filter(([, value]) => value === null || typeof value !== 'object');
  const rows = cases.map((figures) =>
    scalarsOf(figures)
      .map(([, value]) => value)
      .join(),
  );
  const names = cases
    .slice(0, 1)
    .flatMap(scalarsOf)
    .map(([name]) => name);
  return [names.join(), ...rows, ''].join('\n');
}
