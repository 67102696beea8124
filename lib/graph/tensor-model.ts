import type { Tensor } from '../core/tensor.js';
import type { Graph } from './graph.js';

/** A graph that takes the caller's tensors as they are. */
export interface TensorModel {
  readonly graph: Graph;
  /** Throws if the inputs, which have the right names, are not what the graph was made for. */
  readonly checkInputs?: (inputs: Readonly<Record<string, Tensor>>) => void;
  /** Inputs that it is known to take, for benchmarks. */
  readonly exampleInputs?: Readonly<Record<string, Omit<Tensor, 'data'>>> | undefined;
  /** Set if Rex made up the name of its one input, so that any other does as well. */
  readonly takesAnyName?: boolean;
  /** What the user should know about how it will run. */
  readonly notes?: readonly string[];
}
