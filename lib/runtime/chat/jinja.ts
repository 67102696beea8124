// Jinja as transformers sets it up. Chat templates are written for Python's, from which
// @huggingface/jinja differs in how it strips, compares, prints and loops; those are done here.
import * as library from '@huggingface/jinja';

// The library's own declarations do not resolve as ES modules, so the part in use is typed here.
interface Value {
  readonly type: string;
  readonly value: unknown;
  toString(): string;
}

interface Node {
  readonly type: string;
  readonly value?: unknown;
  readonly operator?: { readonly value: string };
  readonly left?: Node;
  readonly right?: Node;
  readonly callee?: Node & { readonly object?: Node; readonly property?: Node };
  readonly args?: readonly Node[];
  readonly operand?: Node;
  readonly filter?: Node;
  readonly body?: readonly Node[];
}

interface Scope {
  set(name: string, value: unknown): Value;
}

interface Evaluator {
  evaluate(node: Node | undefined, scope: Scope): Value;
  renderBlock(nodes: readonly Node[], scope: Scope): string;
  renderFor(loop: Node, scope: Scope): string;
}

const { Environment, Interpreter, Template } = library as unknown as {
  Environment: new (parent?: Scope) => Scope;
  Interpreter: new (scope: Scope) => Evaluator;
  Template: new (source: string) => { readonly parsed: Node };
};

/** What a template throws with `raise_exception`. */
export class Refusal extends Error {}

const PYTHON_SPACES =
  ' \t\n\v\f\r\x1c\x1d\x1e\x1f\x85\xa0\u1680\u2000\u2001\u2002\u2003\u2004\u2005\u2006\u2007\u2008\u2009\u200a\u2028\u2029\u202f\u205f\u3000';
const MOST_RANGE_ITEMS = 100_000;
const PRINTED = /Expression$|^(Identifier|Ternary|ArrayLiteral|ObjectLiteral)$/;

const toValue = (plain: unknown): Value => new Environment().set('value', plain);

function strip(text: string, method: string, characters = PYTHON_SPACES): string {
  const letters = Array.from(text);
  const stays = (letter: string): boolean => !characters.includes(letter);
  const start = method === 'rstrip' ? 0 : letters.findIndex(stays);
  const end = method === 'lstrip' ? letters.length : letters.findLastIndex(stays) + 1;
  return start < 0 ? '' : letters.slice(start, end).join('');
}

function itemsOf({ value }: Value): Map<unknown, Value> | undefined {
  if (Array.isArray(value)) return new Map((value as Value[]).entries());
  return value instanceof Map ? (value as Map<unknown, Value>) : undefined;
}

function areEqual(a: Value, b: Value | undefined): boolean {
  const isNumber = ({ value }: Value): boolean => ['number', 'boolean'].includes(typeof value);
  if (b && isNumber(a) && isNumber(b)) return Number(a.value) === Number(b.value);
  if (a.type !== b?.type) return false;
  const [these, those] = [itemsOf(a), itemsOf(b)];
  if (!these || !those) return a.value === b.value;
  return (
    these.size === those.size && [...these].every(([key, item]) => areEqual(item, those.get(key)))
  );
}

function quoted(text: string): string {
  const inner = JSON.stringify(text).slice(1, -1).replaceAll('\\"', '"');
  return text.includes("'") && !text.includes('"')
    ? `"${inner}"`
    : `'${inner.replaceAll("'", "\\'")}'`;
}

/** Python's `str`. */
function printed(value: Value): string {
  if (value.type === 'UndefinedValue') return '';
  if (value.type === 'NullValue') return 'None';
  if (value.type === 'BooleanValue') return value.value ? 'True' : 'False';
  const items = itemsOf(value);
  if (!items) return value.toString();
  const parts = [...items].map(([key, item]) => {
    const shown = typeof item.value === 'string' ? quoted(item.value) : printed(item);
    return typeof key === 'string' ? `${quoted(key)}: ${shown}` : shown;
  });
  return Array.isArray(value.value) ? `[${parts.join(', ')}]` : `{${parts.join(', ')}}`;
}

function asText(operand: Node): Node {
  if (!PRINTED.test(operand.type)) return operand;
  return { type: 'FilterExpression', operand, filter: { type: 'Identifier', value: 'string' } };
}

class PythonInterpreter extends Interpreter {
  readonly #loopBodies = new Set<unknown>();
  /** A `Break` or `Continue` that is under way. What its round wrote before it is kept. */
  #jump: string | undefined;

  override renderFor(loop: Node, scope: Scope): string {
    this.#loopBodies.add(loop.body);
    const text = super.renderFor(loop, scope);
    this.#jump = undefined;
    return text;
  }

  override renderBlock(nodes: readonly Node[], outer: Scope): string {
    // What one round of a loop sets, the next does not see.
    const isRound = this.#loopBodies.has(nodes);
    const scope = isRound ? new Environment(outer) : outer;
    let text = '';
    for (const node of nodes) {
      if (this.#jump) break;
      if (node.type === 'Break' || node.type === 'Continue') this.#jump = node.type;
      else text += super.renderBlock([asText(node)], scope);
    }
    if (isRound && this.#jump === 'Continue') this.#jump = undefined;
    return text;
  }

  override evaluate(node: Node | undefined, scope: Scope): Value {
    const valueOf = (part: Node | undefined): Value => this.evaluate(part, scope);
    const [operator, filter] = [node?.operator?.value, node?.filter?.value];
    if (operator === '==' || operator === '!=') {
      return toValue(areEqual(valueOf(node?.left), valueOf(node?.right)) === (operator === '=='));
    }
    if (node?.operand && (filter === 'string' || filter === 'trim')) {
      const text = printed(valueOf(node.operand));
      return toValue(filter === 'trim' ? strip(text, 'strip') : text);
    }
    const method = node?.callee?.property?.value;
    if (typeof method === 'string' && /^[lr]?strip$/.test(method)) {
      const [text, characters] = [valueOf(node?.callee?.object), valueOf(node?.args?.[0])];
      if (typeof text.value !== 'string') throw new Error(`${method}() was called on no text`);
      return toValue(strip(text.value, method, characters.value as string | undefined));
    }
    return super.evaluate(node, scope);
  }
}

function range(first: number, second?: number, step = 1): number[] {
  const [start, stop] = second === undefined ? [0, first] : [first, second];
  const length = Math.ceil((stop - start) / step);
  if (length > MOST_RANGE_ITEMS) throw new Error(`a range has over ${MOST_RANGE_ITEMS} items`);
  return Array.from({ length }, (_, index) => start + index * step);
}

/** In English, whatever the locale. */
function strftime(format: string): string {
  const now = new Date();
  const twoDigits = (value: number): string => String(value).padStart(2, '0');
  const parts: Record<string, string> = {
    Y: String(now.getFullYear()),
    m: twoDigits(now.getMonth() + 1),
    d: twoDigits(now.getDate()),
    '-d': String(now.getDate()),
    H: twoDigits(now.getHours()),
    M: twoDigits(now.getMinutes()),
    S: twoDigits(now.getSeconds()),
    '%': '%',
  };
  const names: Record<string, Intl.DateTimeFormatOptions> = {
    b: { month: 'short' },
    B: { month: 'long' },
    a: { weekday: 'short' },
    A: { weekday: 'long' },
  };
  return format.replace(/%(-?.)/g, (whole, code: string) => {
    const part = names[code] ? now.toLocaleString('en-US', names[code]) : parts[code];
    if (part === undefined) throw new Error(`strftime_now() does not know ${whole}`);
    return part;
  });
}

const GLOBALS = {
  ...{ true: true, false: false, none: null, True: true, False: false, None: null },
  range,
  strftime_now: strftime,
  raise_exception(message: unknown): never {
    throw new Refusal(String(message));
  },
};

export function render(source: string, variables: object): string {
  const scope = new Environment();
  for (const [name, value] of Object.entries({ ...variables, ...GLOBALS })) scope.set(name, value);
  return new PythonInterpreter(scope).evaluate(new Template(source).parsed, scope).toString();
}
