// Includes no library with inline code: the linker could pick this file's AVX2 copy for everyone.
#include "kernels/fused_matmul_avx2.h"

#include <immintrin.h>

#include <cstring>

namespace rex {
namespace {

constexpr int64_t kLanes = 8;
// 4 × 3 sums, 3 inputs and 1 weight fill the 16 vector registers.
constexpr int kBlockRows = 4;
constexpr int kBlockTokens = 3;

struct Float32 {
  using Stored = float;
  static __m256 load(const Stored* from) { return _mm256_loadu_ps(from); }
};

struct Float16 {
  using Stored = uint16_t;
  static __m256 load(const Stored* from) {
    return _mm256_cvtph_ps(_mm_loadu_si128(reinterpret_cast<const __m128i*>(from)));
  }
};

struct BFloat16 {
  using Stored = uint16_t;
  static __m256 load(const Stored* from) {
    const __m128i bits = _mm_loadu_si128(reinterpret_cast<const __m128i*>(from));
    return _mm256_castsi256_ps(_mm256_slli_epi32(_mm256_cvtepu16_epi32(bits), 16));
  }
};

// Loads the last few items of a row, with zeros in the other lanes.
template <typename Format>
__m256 loadTail(const typename Format::Stored* from, int64_t count) {
  typename Format::Stored padded[kLanes] = {};
  std::memcpy(padded, from, count * sizeof(*from));
  return Format::load(padded);
}

float sumLanes(__m256 lanes) {
  __m128 sum = _mm_add_ps(_mm256_castps256_ps128(lanes), _mm256_extractf128_ps(lanes, 1));
  sum = _mm_add_ps(sum, _mm_movehl_ps(sum, sum));
  return _mm_cvtss_f32(_mm_add_ss(sum, _mm_movehdup_ps(sum)));
}

template <typename Format, int Rows, int Tokens>
void multiplyBlock(const Matmul& matmul, int64_t row, int64_t token) {
  const int64_t width = matmul.width;
  const auto* weights = static_cast<const typename Format::Stored*>(matmul.weights) + row * width;
  const float* input = matmul.input + token * width;

  __m256 sums[Rows][Tokens] = {};
  const int64_t tail = width % kLanes;
  for (int64_t column = 0; column < width - tail; column += kLanes) {
    // Short rows end before the processor's own prefetcher has found them.
    __builtin_prefetch(weights + Rows * (width + column));
#pragma GCC unroll 4
    for (int r = 0; r < Rows; ++r) {
      const __m256 weight = Format::load(weights + r * width + column);
#pragma GCC unroll 4
      for (int t = 0; t < Tokens; ++t) {
        sums[r][t] = _mm256_fmadd_ps(weight, Float32::load(input + t * width + column), sums[r][t]);
      }
    }
  }

#pragma GCC unroll 4
  for (int r = 0; r < Rows; ++r) {
#pragma GCC unroll 4
    for (int t = 0; t < Tokens; ++t) {
      __m256 sum = sums[r][t];
      if (tail > 0) {
        sum = _mm256_fmadd_ps(loadTail<Format>(weights + (r + 1) * width - tail, tail),
                              loadTail<Float32>(input + (t + 1) * width - tail, tail), sum);
      }
      matmul.output[(token + t) * matmul.outputStride + row + r] = sumLanes(sum);
    }
  }
}

template <typename Format, int Rows>
void multiplyRows(const Matmul& matmul, int64_t row) {
  int64_t token = 0;
  for (; token + kBlockTokens <= matmul.tokens; token += kBlockTokens) {
    multiplyBlock<Format, Rows, kBlockTokens>(matmul, row, token);
  }
  if (matmul.tokens - token == 2) multiplyBlock<Format, Rows, 2>(matmul, row, token);
  if (matmul.tokens - token == 1) multiplyBlock<Format, Rows, 1>(matmul, row, token);
}

template <typename Format>
void multiply(const Matmul& matmul, int64_t row, int64_t end) {
  for (; row + kBlockRows <= end; row += kBlockRows) multiplyRows<Format, kBlockRows>(matmul, row);
  for (; row < end; ++row) multiplyRows<Format, 1>(matmul, row);
}

}  // namespace

void fusedMatmulAvx2(const Matmul& matmul, int64_t begin, int64_t end) {
  switch (matmul.format) {
    case WeightFormat::kFloat32:
      return multiply<Float32>(matmul, begin, end);
    case WeightFormat::kFloat16:
      return multiply<Float16>(matmul, begin, end);
    case WeightFormat::kBFloat16:
      return multiply<BFloat16>(matmul, begin, end);
  }
}

}  // namespace rex
