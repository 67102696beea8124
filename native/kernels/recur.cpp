// rex::recur: one direction of one recurrent layer, given its input's share of the gates. ATen's
// own operators take the weights of all layers at once, which would put a whole model in memory.
#include <ATen/TensorOperators.h>
#include <ATen/core/Tensor.h>
#include <ATen/ops/linear.h>
#include <ATen/ops/stack.h>
#include <torch/library.h>

#include <string_view>

namespace rex {
namespace {

struct State {
  at::Tensor hidden;
  // An LSTM's. The others hand it on untouched.
  at::Tensor cell;
};

State advance(std::string_view kind, const State& state, const at::Tensor& fromInput,
              const at::Tensor& fromHidden) {
  if (kind == "rnn_tanh") return {(fromInput + fromHidden).tanh(), state.cell};
  if (kind == "rnn_relu") return {(fromInput + fromHidden).relu(), state.cell};
  if (kind == "gru") {
    const auto input = fromInput.chunk(3, -1);
    const auto hidden = fromHidden.chunk(3, -1);
    const at::Tensor reset = (input.at(0) + hidden.at(0)).sigmoid();
    const at::Tensor keep = (input.at(1) + hidden.at(1)).sigmoid();
    const at::Tensor proposal = (input.at(2) + reset * hidden.at(2)).tanh();
    return {proposal + keep * (state.hidden - proposal), state.cell};
  }
  TORCH_CHECK(kind == "lstm", "unknown kind of layer ", kind);
  const auto gates = (fromInput + fromHidden).chunk(4, -1);
  const at::Tensor cell =
      gates.at(1).sigmoid() * state.cell + gates.at(0).sigmoid() * gates.at(2).tanh();
  return {gates.at(3).sigmoid() * cell.tanh(), cell};
}

// `gates` is [time, batch, gates]. Gives every step's hidden state, and the last state.
std::tuple<at::Tensor, at::Tensor, at::Tensor> recur(
    std::string_view kind, const at::Tensor& gates, const at::Tensor& hidden,
    const at::Tensor& cell, const at::Tensor& weight, const std::optional<at::Tensor>& bias,
    const std::optional<at::Tensor>& projection, bool reverse) {
  const int64_t steps = gates.size(0);
  std::vector<at::Tensor> outputs(steps);
  State state{hidden, cell};
  for (int64_t step = 0; step < steps; ++step) {
    const int64_t time = reverse ? steps - 1 - step : step;
    state = advance(kind, state, gates[time], at::linear(state.hidden, weight, bias));
    if (projection) state.hidden = at::linear(state.hidden, *projection);
    outputs[time] = state.hidden;
  }
  return {at::stack(outputs), state.hidden, state.cell};
}

TORCH_LIBRARY_FRAGMENT(rex, library) {
  library.def(
      "recur(str kind, Tensor gates, Tensor hidden, Tensor cell, Tensor weight, Tensor? bias, "
      "Tensor? projection, bool reverse) -> (Tensor, Tensor, Tensor)",
      recur);
}

}  // namespace
}  // namespace rex
