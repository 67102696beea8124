import type { Dtype, Tensor } from '../core/tensor.js';
import type { Argument, Call, Graph, Value, Weight } from './graph.js';

type Operand = Value | Weight;

/** Records calls into a graph. The named methods are ATen's operators of the same name. */
export class GraphBuilder {
  readonly #inputs = new Map<string, Value>();
  readonly #constants = new Map<Value, Tensor>();
  readonly #states: Value[] = [];
  readonly #calls: Call[] = [];
  #valueCount = 0;

  /** `dtype` is what the graph computes in. */
  constructor(readonly dtype: Dtype) {}

  /** Starts a graph with the same inputs, state and values as `graph`, but no calls yet. */
  static rewriting(graph: Graph): GraphBuilder {
    const g = new GraphBuilder('float32');
    for (const [name, value] of graph.inputs) g.#inputs.set(name, value);
    for (const [value, tensor] of graph.constants) g.#constants.set(value, tensor);
    g.#states.push(...graph.states);
    g.#valueCount = graph.valueCount;
    return g;
  }

  input(name: string): Value {
    const value = this.newValue();
    this.#inputs.set(name, value);
    return value;
  }

  constant(tensor: Tensor): Value {
    const value = this.newValue();
    this.#constants.set(value, tensor);
    return value;
  }

  weight(name: string, shape: readonly number[]): Weight {
    return { kind: 'weight', name, shape, dtype: this.dtype };
  }

  /** Any call, with results from `newValue`. */
  push(call: Call): void {
    this.#calls.push(call);
  }

  /** Any operator with one result. */
  call(op: string, args: readonly Argument[], named: Call['named'] = {}): Value {
    const result = this.newValue();
    this.#calls.push({ op, args, named, results: [result] });
    return result;
  }

  /**
   * Keeps `rows` from pass to pass: they are written at `start` along `dim`, after those of earlier
   * passes, and the result is everything up to `end`. Room is made for `expected` rows at once.
   */
  accumulate(
    rows: Value,
    dim: number,
    { start, end, expected }: Record<'start' | 'end' | 'expected', Value>,
  ): Value {
    const buffer = this.newValue();
    this.#states.push(buffer);
    const args = [buffer, rows, dim, start, expected];
    this.#calls.push({ op: 'rex::append_rows', args, named: {}, results: [buffer] });
    return this.slice(buffer, dim, 0, end);
  }

  finish(outputs: Record<string, Value> | Graph['outputs']): Graph {
    return {
      inputs: this.#inputs,
      constants: this.#constants,
      states: this.#states,
      calls: this.#calls,
      outputs: outputs instanceof Map ? outputs : new Map(Object.entries(outputs)),
      valueCount: this.#valueCount,
    };
  }

  linear(input: Value, weight: Operand, bias?: Operand | null): Value {
    return this.call('aten::linear', [input, weight, bias ?? null]);
  }

  embedding(table: Weight, ids: Value): Value {
    return this.call('aten::embedding', [table, ids]);
  }

  add(left: Operand, right: Operand | number): Value {
    return this.call('aten::add.Tensor', [left, right]);
  }

  mul(left: Operand, right: Operand | number): Value {
    return this.call('aten::mul.Tensor', [left, right]);
  }

  div(left: Operand, right: Operand | number): Value {
    return this.call('aten::div.Tensor', [left, right]);
  }

  sum(input: Value, dim: number): Value {
    return this.call('aten::sum.dim_IntList', [input, [dim]]);
  }

  to(input: Value, dtype: Dtype): Value {
    return this.call('aten::to.dtype', [input, dtype]);
  }

  size(input: Value, dim: number): Value {
    return this.call('aten::sym_size.int', [input, dim]);
  }

  unsqueeze(input: Value, dim: number): Value {
    return this.call('aten::unsqueeze', [input, dim]);
  }

  transpose(input: Value, first: number, second: number): Value {
    return this.call('aten::transpose.int', [input, first, second]);
  }

  slice(
    input: Value,
    dim: number,
    start: Value | number,
    end: Value | number | null = null,
  ): Value {
    return this.call('aten::slice.Tensor', [input, dim, start, end]);
  }

  cat(parts: readonly Value[], dim: number): Value {
    return this.call('aten::cat', [parts, dim]);
  }

  newValue(): Value {
    return { kind: 'value', id: this.#valueCount++ };
  }
}
