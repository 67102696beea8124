// What an exported graph assumed of its inputs. On others it could give a wrong answer silently.
import { defined, RexError } from '../../core/errors.js';
import { Fields } from '../../core/fields.js';
import { type Dtype, formatShape, type Tensor } from '../../core/tensor.js';
import { parseJson } from '../../core/json.js';
import { quote } from '../../core/text.js';
import { exportedDtype } from '../../formats/torch/pt2.js';
import type { TensorModel } from '../tensor-model.js';
import { evaluate } from './expression.js';

interface Input {
  readonly name: string;
  readonly dtype: Dtype;
  /** A number is fixed; text is an expression in symbols. */
  readonly sizes: readonly (number | string)[];
  readonly exampleShape: readonly number[];
}

const MOST_NESTING = 64;

function readInput(name: string, meta: Fields): Input {
  const dims = meta.objects('sizes');
  const expressions = dims.map((dim) => dim.object('as_expr'));
  return {
    name,
    dtype: exportedDtype(meta, 'dtype'),
    sizes: dims.map((dim, i) =>
      dim.has('as_int') ? dim.number('as_int') : defined(expressions[i]).string('expr_str'),
    ),
    exampleShape: dims.map((dim, i) =>
      dim.number('as_int', defined(expressions[i]).object('hint').number('as_int', 2)),
    ),
  };
}

const symbolsIn = (size: number | string): string[] =>
  [...String(size).matchAll(/Symbol\('(\w+)/g)].map(([, name = '']) => name);

function mismatch(message: string): RexError {
  return new RexError(
    'REX_INVALID_ARGUMENT',
    `${message} To allow it, export the model again with dynamic_shapes.`,
  );
}

/** Gives each symbol its value, from the first size that is a linear function of it alone. */
function bindSymbols(
  inputs: readonly Input[],
  given: Readonly<Record<string, Tensor>>,
): Map<string, number> {
  const symbols = new Map<string, number>();
  for (const { name, sizes } of inputs) {
    for (const [dim, size] of sizes.entries()) {
      const [symbol, ...others] = symbolsIn(size);
      if (symbol === undefined || others.length > 0 || symbols.has(symbol)) continue;
      const at = (value: number): number => evaluate(String(size), () => value);
      const value = ((given[name]?.shape[dim] ?? NaN) - at(0)) / (at(1) - at(0));
      if (!Number.isNaN(value)) symbols.set(symbol, Math.floor(value));
    }
  }
  return symbols;
}

function checkInput(
  { name, dtype, sizes }: Input,
  tensor: Tensor,
  symbols: Map<string, number>,
  ranges: Fields,
): void {
  if (tensor.dtype !== dtype) {
    throw new RexError(
      'REX_INVALID_ARGUMENT',
      `The input ${quote(name)} is ${tensor.dtype}, but the model takes ${dtype}.`,
    );
  }
  const subject = `The input ${quote(name)} has shape ${formatShape(tensor.shape)}`;
  if (tensor.shape.length !== sizes.length) {
    throw new RexError(
      'REX_INVALID_ARGUMENT',
      `${subject}, but the model takes ${sizes.length} dimensions.`,
    );
  }
  for (const [dim, size] of sizes.entries()) {
    const wanted =
      typeof size === 'number' ? size : evaluate(size, (symbol) => symbols.get(symbol));
    if (!Number.isNaN(wanted) && wanted !== tensor.shape[dim]) {
      throw mismatch(`${subject}, but dimension ${dim} must be ${wanted}.`);
    }
    for (const symbol of symbolsIn(size)) {
      const [range, value] = [ranges.object(symbol), symbols.get(symbol) ?? NaN];
      const [least, most] = [range.anyNumber('min_val', 0), range.anyNumber('max_val', Infinity)];
      // PyTorch traces as if sizes were 2 or more, and lets 0 and 1 through all the same.
      if (value > most || (value < least && least > 2)) {
        throw mismatch(`${subject}, but dimension ${dim} was exported for ${least} to ${most}.`);
      }
    }
  }
}

export function readSignature(
  program: Fields,
  names: readonly string[],
): Omit<TensorModel, 'graph'> {
  const metas = program.object('graph_module').object('graph').object('tensor_values');
  const inputs = names
    .filter((name) => metas.has(name))
    .map((name) => readInput(name, metas.object(name)));
  const guards = program.strings('guards_code');
  const holds = (guard: string, shapeOf: (name: string) => readonly number[] | undefined): number =>
    evaluate(guard, (source) => {
      // `L['batch']['x']` is the input batch_x.
      const [, path = '', dim] = /^L(.*)\.size\(\)\[(\d+)\]$/.exec(source) ?? [];
      return shapeOf((path.match(/\w+/g) ?? []).join('_').toLowerCase())?.[Number(dim)];
    });
  const unchecked = guards.filter((guard) =>
    Number.isNaN(holds(guard, (name) => inputs.find((input) => input.name === name)?.exampleShape)),
  );

  return {
    exampleInputs: Object.fromEntries(
      inputs.map(({ name, dtype, exampleShape: shape }) => [name, { dtype, shape }]),
    ),
    notes: unchecked.map((guard) => `The export assumes ${quote(guard)}, which Rex cannot check.`),
    checkInputs(given) {
      const symbols = bindSymbols(inputs, given);
      for (const input of inputs) {
        checkInput(input, defined(given[input.name]), symbols, program.object('range_constraints'));
      }
      // As with ranges, a size of 1 is let through a guard that only rules that out.
      const broken = guards.find(
        (guard) => !/^\S+ != 1$/.test(guard) && holds(guard, (name) => given[name]?.shape) === 0,
      );
      if (broken !== undefined) {
        throw mismatch(`The inputs break what the export assumed: ${quote(broken)}.`);
      }
    },
  };
}

function leafPaths(spec: Fields, path: string[], fieldNames: Fields): string[][] {
  if (!spec.has('type')) return [path];
  if (path.length > MOST_NESTING) {
    throw spec.invalid('children_spec', `nested at most ${MOST_NESTING} deep`);
  }
  const context = spec.string('context', '');
  const keys = context.startsWith('[')
    ? (parseJson(context, spec.source) as unknown[])
    : fieldNames.object(context).list('field_names');
  return spec.objects('children_spec').flatMap((child, index) => {
    const key = keys[index];
    const fallback = path.length === 0 ? `output_${index}` : index;
    return leafPaths(
      child,
      [...path, String(typeof key === 'string' || typeof key === 'number' ? key : fallback)],
      fieldNames,
    );
  });
}

/** `output` for a lone tensor, `output_0` for the first of a tuple, or the keys and fields that lead to it. */
export function outputNames(program: Fields): string[] {
  const module = program.object('graph_module');
  const text =
    module.objects('module_call_graph')[0]?.object('signature').string('out_spec') ?? '[1, {}]';
  const [, spec] = [parseJson(text, program.source)].flat();
  const paths = leafPaths(
    new Fields(spec, program.source),
    [],
    module.object('treespec_namedtuple_fields'),
  );
  return paths.map((path) => path.join('.') || 'output');
}
