// Includes no library with inline code: the linker could pick this file's AVX2 copy for everyone.
#include "kernels/fused_matmul_avx2.h"

#include <cstring>

#include "blocks/formats.h"
#include "kernels/avx2_lanes.h"

namespace rex {
namespace {

// 4 × 3 sums, 3 inputs and 1 weight fill the 16 vector registers.
constexpr int kBlockRows = 4;
constexpr int kBlockTokens = 3;

// Each format says how many bytes come before a column, and loads the eight weights from there.
struct Float32 {
  static constexpr int64_t bytesOf(int64_t count) { return 4 * count; }
  static __m256 load(const void* row, int64_t column) {
    return _mm256_loadu_ps(static_cast<const float*>(row) + column);
  }
};

struct Float16 {
  static constexpr int64_t bytesOf(int64_t count) { return 2 * count; }
  static __m128i bits(const void* row, int64_t column) {
    return _mm_loadu_si128(
        reinterpret_cast<const __m128i*>(static_cast<const uint16_t*>(row) + column));
  }
  static __m256 load(const void* row, int64_t column) { return _mm256_cvtph_ps(bits(row, column)); }
};

struct BFloat16 : Float16 {
  static __m256 load(const void* row, int64_t column) {
    return _mm256_castsi256_ps(_mm256_slli_epi32(_mm256_cvtepu16_epi32(bits(row, column)), 16));
  }
};

struct Float8Blocks {
  static constexpr const BlockFormat& kFormat = kBlockFormats[kFloat8Format];
  static constexpr int64_t bytesOf(uint64_t count) { return count / kFormat.size * kFormat.bytes; }
  static __m256 load(const void* row, uint64_t column) {
    const uint8_t* block = static_cast<const uint8_t*>(row) + bytesOf(column);
    const uint8_t* codes = block + kFormat.codes.low(0).byte + column % kFormat.size;
    // In a float16's places, the same bits stand for a 256th of the value.
    const __m128i moved = _mm_slli_epi16(_mm_cvtepi8_epi16(_mm_loadu_si64(codes)), 7);
    const __m128i magnitude = _mm_set1_epi16(0x3F80);
    const __m128i isNan = _mm_cmpeq_epi16(_mm_and_si128(moved, magnitude), magnitude);
    const __m128i halves = _mm_or_si128(_mm_andnot_si128(_mm_set1_epi16(0x4000), moved), isNan);
    float scale;
    std::memcpy(&scale, block + kFormat.scaleAt, sizeof scale);
    return _mm256_mul_ps(_mm256_cvtph_ps(halves), _mm256_set1_ps(256 * scale));
  }
};

// Loads the last few items of a row, with zeros in the other lanes. Rows of blocks have none.
template <typename Format>
__m256 loadTail(const void* row, int64_t width) {
  const int64_t count = width % kLanes;
  float padded[kLanes] = {};
  std::memcpy(padded, static_cast<const uint8_t*>(row) + Format::bytesOf(width - count),
              Format::bytesOf(count));
  return Format::load(padded, 0);
}

template <typename Format, int Rows, int Tokens>
void multiplyBlock(const Matmul& matmul, int64_t row, int64_t token) {
  const int64_t width = matmul.width;
  const int64_t rowBytes = Format::bytesOf(width);
  const auto* weights = static_cast<const uint8_t*>(matmul.weights) + row * rowBytes;
  const float* input = matmul.input + token * width;

  __m256 sums[Rows][Tokens] = {};
  const int64_t tail = width % kLanes;
  for (int64_t column = 0; column < width - tail; column += kLanes) {
    // Short rows end before the processor's own prefetcher has found them.
    __builtin_prefetch(weights + Rows * (rowBytes + Format::bytesOf(column)));
#pragma GCC unroll 4
    for (int r = 0; r < Rows; ++r) {
      const __m256 weight = Format::load(weights + r * rowBytes, column);
#pragma GCC unroll 4
      for (int t = 0; t < Tokens; ++t) {
        sums[r][t] = _mm256_fmadd_ps(weight, Float32::load(input + t * width, column), sums[r][t]);
      }
    }
  }

#pragma GCC unroll 4
  for (int r = 0; r < Rows; ++r) {
#pragma GCC unroll 4
    for (int t = 0; t < Tokens; ++t) {
      __m256 sum = sums[r][t];
      if (tail > 0) {
        sum = _mm256_fmadd_ps(loadTail<Format>(weights + r * rowBytes, width),
                              loadTail<Float32>(input + t * width, width), sum);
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
    case WeightFormat::kFloat8Blocks:
      return multiply<Float8Blocks>(matmul, begin, end);
  }
}

}  // namespace rex
