// From logits to tokens, by transformers' rules and in its order, on the device that made them.
// Each works a row at a time, so that a long draft takes no more memory than one token.
#include <ATen/TensorOperators.h>
#include <ATen/core/Tensor.h>
#include <ATen/ops/empty.h>
#include <ATen/ops/where.h>
#include <torch/library.h>

#include <algorithm>

namespace rex {
namespace {

struct Sampling {
  // 0 is greedy.
  double temperature;
  // 0 keeps every token.
  int64_t topK;
  double topP;
  double minP;
};

void penalise(const at::Tensor& scores, const at::Tensor& ids, double penalty) {
  const at::Tensor seen = scores.gather(0, ids);
  scores.scatter_(0, ids, at::where(seen < 0, seen * penalty, seen / penalty));
}

// The least weight among the likeliest tokens that together have the share top-p.
at::Tensor leastInNucleus(const at::Tensor& weights, int64_t candidates, double topP) {
  const at::Tensor sorted = std::get<0>(weights.topk(candidates));
  const at::Tensor isShort = sorted.cumsum(0, at::kDouble) < weights.sum(at::kDouble) * topP;
  return sorted.gather(0, isShort.sum(0, /*keepdim=*/true).clamp_max(candidates - 1));
}

void turnIntoWeights(at::Tensor scores, const Sampling& sampling) {
  const auto [bestScore, best] = scores.max(0, /*keepdim=*/true);
  // A NaN anywhere is the maximum, and is handed on.
  const at::Tensor bestWeight = at::where(bestScore.isnan(), bestScore, 1.0);
  if (sampling.temperature == 0) {
    scores.zero_().scatter_(0, best, bestWeight);
    return;
  }
  const int64_t size = scores.size(0);
  const int64_t candidates = sampling.topK > 0 ? std::min(sampling.topK, size) : size;
  if (candidates < size) {
    scores.masked_fill_(scores < std::get<0>(scores.topk(candidates))[-1], -INFINITY);
  }
  // An infinite best score leaves no other a chance.
  scores.sub_(bestScore).div_(sampling.temperature).exp_().nan_to_num_(0);
  scores.scatter_(0, best, bestWeight);
  if (sampling.topP < 1) {
    scores.masked_fill_(scores < leastInNucleus(scores, candidates, sampling.topP), 0);
  }
  if (sampling.minP > 0) scores.masked_fill_(scores < sampling.minP, 0);
}

// Each token's probability as a share of the best one's. `logits` is [rows, vocabulary], and its
// rows follow the last tokens of `history`, which is read only for a penalty.
at::Tensor weigh(const at::Tensor& logits, const at::Tensor& history, double temperature,
                 int64_t topK, double topP, double minP, double penalty) {
  const at::Tensor weights = logits.clone();
  const int64_t rows = weights.size(0);
  for (int64_t row = 0; row < rows; ++row) {
    const int64_t seen = history.size(0) - (rows - 1 - row);
    if (penalty != 1) penalise(weights[row], history.narrow(0, 0, seen), penalty);
    turnIntoWeights(weights[row], {temperature, topK, topP, minP});
  }
  return weights;
}

// For each row, the token at a point from 0 up to 1 of its total weight; -1 if that is no number.
at::Tensor draw(const at::Tensor& weights, const at::Tensor& points) {
  const at::Tensor ids = at::empty({weights.size(0)}, weights.options().dtype(at::kLong));
  for (int64_t row = 0; row < weights.size(0); ++row) {
    const at::Tensor totals = weights[row].cumsum(0, at::kDouble);
    const at::Tensor total = totals[-1];
    ids[row].copy_(at::where(total.isnan(), -1, (totals <= total * points[row]).sum()));
  }
  return ids;
}

TORCH_LIBRARY_FRAGMENT(rex, library) {
  library.def(
      "weigh(Tensor logits, Tensor history, float temperature, int top_k, float top_p, "
      "float min_p, float penalty) -> Tensor",
      weigh);
  library.def("draw(Tensor weights, Tensor points) -> Tensor", draw);
}

}  // namespace
}  // namespace rex
