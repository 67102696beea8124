// Evaluates the arithmetic on sizes in an export: SymPy's `Mul(Integer(2), Symbol('s0'))`, and
// guards in Python such as `L['x'].size()[1] % 8 == 0`. Truth is 1 or 0.
import { defined } from '../../core/errors.js';

/** Gives the value of a name such as `s0` or `L['x'].size()[1]`, if it is known. */
export type Lookup = (name: string) => number | undefined;

type Binary = (a: number, b: number) => number;

const floorDivide: Binary = (a, b) => Math.floor(a / b);
const modulo: Binary = (a, b) => a - b * Math.floor(a / b);

// From the loosest to the tightest.
const LEVELS: Record<string, Binary>[] = [
  { or: (a, b) => a || b },
  { and: (a, b) => a && b },
  {
    '==': (a, b) => +(a === b),
    '!=': (a, b) => +(a !== b),
    '<': (a, b) => +(a < b),
    '<=': (a, b) => +(a <= b),
    '>': (a, b) => +(a > b),
    '>=': (a, b) => +(a >= b),
  },
  { '+': (a, b) => a + b, '-': (a, b) => a - b },
  { '*': (a, b) => a * b, '/': (a, b) => a / b, '//': floorDivide, '%': modulo },
  { '**': Math.pow },
];
const COMPARISONS = 2;

const FUNCTIONS = new Map<string, (...args: number[]) => number>([
  ['Integer', (a = NaN) => a],
  ['Add', (...args) => args.reduce((a, b) => a + b, 0)],
  ['Mul', (...args) => args.reduce((a, b) => a * b, 1)],
  ['FloorDiv', (a = NaN, b = NaN) => floorDivide(a, b)],
  ['min', Math.min],
  ['max', Math.max],
  ['math.floor', (a = NaN) => Math.floor(a)],
  ['math.ceil', (a = NaN) => Math.ceil(a)],
  ['math.trunc', (a = NaN) => Math.trunc(a)],
]);

const TOKEN =
  /Symbol\('\w+'[^)]*\)|(?:L|args)(?:\[[^\]]*\])+\.size\(\)\[\d+\]|[\w.]+|\/\/|\*\*|[=!<>]=|\S/g;
const MOST_LENGTH = 4000;
const MOST_TOKENS = 1000;

/** NaN if the text has anything that is not understood. */
export function evaluate(text: string, lookUp: Lookup): number {
  if (text.length > MOST_LENGTH) return NaN;
  const tokens = (text.match(TOKEN) ?? []).reverse();
  let isUnderstood = tokens.length <= MOST_TOKENS;
  const take = (token: string): boolean => tokens.at(-1) === token && tokens.pop() !== undefined;
  const known = (value: number | undefined): number => {
    if (value === undefined || Number.isNaN(value)) isUnderstood = false;
    return value ?? NaN;
  };

  const operand = (): number => {
    if (!isUnderstood) return NaN;
    if (take('-')) return -operand();
    if (take('not')) return +!level(COMPARISONS);
    const name = take('(') ? undefined : (tokens.pop() ?? '?');
    if (name !== undefined && !take('(')) {
      return known(
        /^\d/.test(name) ? Number(name) : lookUp(/^Symbol\('(\w+)/.exec(name)?.[1] ?? name),
      );
    }
    const args = [level(0)];
    while (take(',')) args.push(level(0));
    const value = name === undefined ? args[0] : FUNCTIONS.get(name)?.(...args);
    return known(take(')') ? value : undefined);
  };

  const level = (depth: number): number => {
    const operators = LEVELS[depth];
    if (!operators) return operand();
    let value = level(depth + 1);
    for (let count = 0; Object.hasOwn(operators, tokens.at(-1) ?? ''); count++) {
      // Python reads `a < b < c` and `a ** b ** c` otherwise than from left to right.
      if (count > 0 && (depth === COMPARISONS || depth === LEVELS.length - 1)) isUnderstood = false;
      value = defined(operators[defined(tokens.pop())])(value, level(depth + 1));
    }
    return value;
  };

  const value = level(0);
  return isUnderstood && tokens.length === 0 ? value : NaN;
}
