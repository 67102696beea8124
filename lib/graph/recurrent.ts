import { defined } from '../core/errors.js';
import type { GraphBuilder } from './builder.js';
import type { Argument, Call, Value } from './graph.js';

/**
 * Pushes `call`; but an LSTM, GRU or RNN goes a layer and a direction at a time. The input's weights
 * are then tiled like any linear layer's, and only one recurrent matrix is needed at once.
 */
export function splitRecurrent(call: Call, g: GraphBuilder): void {
  const kind = /^aten::(lstm|gru|rnn_tanh|rnn_relu)\.input$/.exec(call.op)?.[1];
  const [
    input = null,
    initial,
    parameters,
    hasBiases,
    layers,
    dropout,
    isTraining,
    isBidirectional,
    isBatchFirst,
  ] = call.args;
  const drops = isTraining === true && (dropout as { value?: number } | undefined)?.value !== 0;
  const directions = isBidirectional ? 2 : 1;
  const each = [parameters].flat().length / (Number(layers) * directions);
  if (kind === undefined || drops || call.autocast !== undefined || ![2, 3, 4, 5].includes(each)) {
    g.push(call);
    return;
  }

  const [hidden = null, cell = hidden] = [initial].flat() as Argument[];
  const finals: [hidden: Value[], cell: Value[]] = [[], []];
  const swapIfBatchFirst = (x: Argument): Value =>
    g.call('aten::transpose.int', [x, 0, isBatchFirst ? 1 : 0]);
  let x = swapIfBatchFirst(input);
  for (let layer = 0; layer < Number(layers); layer++) {
    const outputs = Array.from({ length: directions }, (_, direction) => {
      const index = layer * directions + direction;
      const [inputWeight = null, weight = null, ...rest] = (
        [parameters].flat() as Argument[]
      ).slice(index * each, (index + 1) * each);
      const [inputBias = null, bias = null, projection = null] = hasBiases
        ? rest
        : [null, null, ...rest];
      const gates = g.call('aten::linear', [x, inputWeight, inputBias]);
      const state = [hidden, cell].map((all) => g.call('aten::select.int', [all, 0, index]));
      const results = [g.newValue(), g.newValue(), g.newValue()] as const;
      g.push({
        op: 'rex::recur',
        args: [kind, gates, ...state, weight, bias, projection, direction === 1],
        named: {},
        results,
      });
      finals[0].push(results[1]);
      finals[1].push(results[2]);
      return results[0];
    });
    x = g.cat(outputs, -1);
  }
  for (const [index, result] of call.results.entries()) {
    const source =
      index === 0 ? swapIfBatchFirst(x) : g.call('aten::stack', [defined(finals[index - 1])]);
    g.push({ op: 'aten::alias', args: [source], named: {}, results: [result] });
  }
}
