// How the files that are compiled for AVX2 widen weights to float32.
#pragma once

#include <cstring>

#include "blocks/formats.h"
#include "kernels/avx2_lanes.h"
#include "kernels/fused_matmul_avx2.h"

namespace rex {
namespace {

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

template <typename Action>
void withFormat(WeightFormat format, Action action) {
  switch (format) {
    case WeightFormat::kFloat32:
      return action.template operator()<Float32>();
    case WeightFormat::kFloat16:
      return action.template operator()<Float16>();
    case WeightFormat::kBFloat16:
      return action.template operator()<BFloat16>();
    case WeightFormat::kFloat8Blocks:
      return action.template operator()<Float8Blocks>();
  }
}

}  // namespace
}  // namespace rex
