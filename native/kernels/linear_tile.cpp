// rex::linear_tile: the columns of a linear layer's output that one tile of its rows gives.
#include <ATen/Parallel.h>
#include <ATen/core/Tensor.h>
#include <ATen/ops/empty.h>
#include <ATen/ops/mm.h>
#include <torch/library.h>

#include <algorithm>
#include <atomic>

#include "blocks/formats.h"
#include "blocks/packed.h"
#include "kernels/block_matmul_avx2.h"
#include "kernels/fused_matmul_avx2.h"

namespace rex {
namespace {

// Every function here fills output [tokens, rows] from input [tokens, width], weight [rows, width].

#ifdef REX_HAS_AVX2_KERNEL
// Past this the input outgrows the cache, and the BLAS, which blocks for that, is as fast.
constexpr int64_t kMostFusedTokens = 256;
// Less work than this is not worth waking another thread for.
constexpr int64_t kProductsPerThread = 1 << 17;

void multiplyBlocks(const at::Tensor& output, const at::Tensor& input, const at::Tensor& weight,
                    int format) {
  const at::Tensor rounded =
      at::empty({input.size(0), roundedBytes(format, input.size(1))}, at::kByte);
  const BlockMatmul matmul{.input = input.const_data_ptr<float>(),
                           .rounded = rounded.data_ptr(),
                           .weights = weight.const_data_ptr<uint8_t>(),
                           .output = output.data_ptr<float>(),
                           .format = format,
                           .tokens = input.size(0),
                           .width = input.size(1),
                           .outputStride = output.stride(0)};
  at::parallel_for(0, matmul.tokens, kProductsPerThread / matmul.width + 1,
                   [&](int64_t begin, int64_t end) { roundInputAvx2(matmul, begin, end); });
  // Each thread takes a share of the rows that are left, so a slow one does not hold the others up.
  const int64_t rows = weight.size(0);
  const int64_t least = std::max<int64_t>(kProductsPerThread / input.numel(), 16);
  const int64_t shares = 2 * at::get_num_threads();
  std::atomic<int64_t> taken = 0;
  at::parallel_for(0, rows, least, [&](int64_t, int64_t) {
    for (;;) {
      const int64_t count = std::max(least, (rows - taken) / shares);
      const int64_t begin = taken.fetch_add(count);
      if (begin >= rows) return;
      blockMatmulAvx2(matmul, begin, std::min(begin + count, rows));
    }
  });
}

std::optional<WeightFormat> floatFormatOf(const at::Tensor& weight) {
  if (packingOf(weight)) return WeightFormat::kFloat8Blocks;
  if (weight.scalar_type() == at::kFloat) return WeightFormat::kFloat32;
  if (weight.scalar_type() == at::kHalf) return WeightFormat::kFloat16;
  if (weight.scalar_type() == at::kBFloat16) return WeightFormat::kBFloat16;
  return std::nullopt;
}

bool tryFused(const at::Tensor& output, const at::Tensor& input, const at::Tensor& weight) {
  static const bool hasAvx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
  const Packing* packing = packingOf(weight);
  if (!hasAvx2 || input.numel() == 0) return false;
  if (packing && packing->kernels != BlockKernels::kFastest) return false;
  if (packing && packing->format != kFloat8Format) {
    multiplyBlocks(output, input, weight, packing->format);
    return true;
  }

  const std::optional<WeightFormat> format = floatFormatOf(weight);
  if (!format || input.size(0) > kMostFusedTokens) return false;
  const Matmul matmul{.input = input.const_data_ptr<float>(),
                      .weights = weight.const_data_ptr(),
                      .output = output.data_ptr<float>(),
                      .format = *format,
                      .tokens = input.size(0),
                      .width = input.size(1),
                      .outputStride = output.stride(0)};
  at::parallel_for(0, weight.size(0), kProductsPerThread / input.numel() + 1,
                   [&](int64_t begin, int64_t end) { fusedMatmulAvx2(matmul, begin, end); });
  return true;
}
#else
bool tryFused(const at::Tensor&, const at::Tensor&, const at::Tensor&) { return false; }
#endif

// Widens as many rows as the scratch area holds, and gives them to the BLAS.
void multiplyWidened(const at::Tensor& output, const at::Tensor& input, const at::Tensor& weight,
                     const at::Tensor& scratch) {
  const int64_t width = input.size(1);
  const int64_t rowBytes = width * input.element_size();
  TORCH_CHECK(rowBytes > 0 && scratch.numel() >= rowBytes, "the scratch area cannot hold one row");
  const int64_t blockRows = scratch.numel() / rowBytes;
  for (int64_t first = 0; first < weight.size(0); first += blockRows) {
    const int64_t rows = std::min(blockRows, weight.size(0) - first);
    const at::Tensor widened =
        scratch.narrow(0, 0, rows * rowBytes).view(input.scalar_type()).view({rows, width});
    unpackInto(widened, weight.narrow(0, first, rows));
    at::Tensor block = output.narrow(1, first, rows);
    at::mm_out(block, input, widened.t());
  }
}

void multiplyOnCpu(at::Tensor output, const at::Tensor& input, const at::Tensor& weight,
                   const at::Tensor& scratch) {
  if (at::isReducedFloatingType(input.scalar_type())) {
    // Most CPUs have no half-precision arithmetic, and float32 is both faster and closer.
    const at::Tensor wide = at::empty(output.sizes(), at::kFloat);
    multiplyOnCpu(wide, input.to(at::kFloat), weight, scratch);
    output.copy_(wide);
  } else if (input.scalar_type() == at::kFloat && tryFused(output, input, weight)) {
    return;
  } else if (weight.scalar_type() == input.scalar_type()) {
    at::mm_out(output, input, weight.t());
  } else {
    multiplyWidened(output, input, weight, scratch);
  }
}

at::Tensor linearTile(const std::optional<at::Tensor>& partial, const at::Tensor& input,
                      const at::Tensor& weight, int64_t firstRow, int64_t totalRows,
                      const at::Tensor& scratch) {
  const std::vector<int64_t> weightShape = unpackedShape(weight);
  TORCH_CHECK(input.dim() >= 1 && weight.dim() == 2 && input.size(-1) == weightShape[1],
              "an input of shape ", input.sizes(), " does not fit weights of shape ",
              c10::IntArrayRef(weightShape));
  TORCH_CHECK(input.is_floating_point(), "the input must be floating point");
  std::vector<int64_t> shape = input.sizes().vec();
  shape.back() = totalRows;
  const at::Tensor output = partial ? *partial : at::empty(shape, input.options());
  TORCH_CHECK(output.sizes() == shape && output.is_contiguous() && output.dtype() == input.dtype(),
              "the partial output does not fit the input");
  TORCH_CHECK(output.device() == input.device() && weight.device() == input.device(),
              "the input, weights and output must be on one device");

  const at::Tensor columns = output.view({-1, totalRows}).narrow(1, firstRow, weight.size(0));
  const at::Tensor tokens = input.reshape({-1, input.size(-1)}).contiguous();
  if (input.is_cpu()) {
    multiplyOnCpu(columns, tokens, weight.contiguous(), scratch);
  } else {
    columns.copy_(at::mm(tokens, weight.to(input.scalar_type()).t()));
  }
  return output;
}

TORCH_LIBRARY_FRAGMENT(rex, library) {
  library.def(
      "linear_tile(Tensor(a!)? partial, Tensor input, Tensor weight, int first_row, "
      "int total_rows, Tensor(b!) scratch) -> Tensor(a!)",
      linearTile);
}

}  // namespace
}  // namespace rex
