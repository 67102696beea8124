// Includes no library with inline code: the linker could pick this file's AVX2 copy for everyone.
#include "kernels/block_matmul_avx2.h"

#include <cstring>

#include "blocks/formats.h"
#include "kernels/avx2_lanes.h"

namespace rex {
namespace {

// A row is taken a span at a time: one large block, or eight small ones.
constexpr int kSpan = 256;
// This many codes fill a vector.
constexpr int kRun = 16;
constexpr int kLanes = 8;
// Tokens that share the work of unpacking a row.
constexpr int kMostTokens = 4;
// Rows that stay in the cache while all the tokens pass them.
constexpr int64_t kPanelRows = 16;
constexpr int kPrefetchBytes = 2048;

// Groups past the end of a row are all zeros.
struct alignas(32) InputSpan {
  int16_t codes[kSpan];
  float scales[kSpan / kRun];
  float sums[kSpan / kRun];
};

int64_t spansIn(int64_t width) { return (width + kSpan - 1) / kSpan; }

template <int N>
struct Constant {
  static constexpr int value = N;
};

// Calls `action` with each Constant below Count.
template <int Count, typename Action>
[[gnu::always_inline]] inline void unrolled(const Action& action) {
  if constexpr (Count > 0) {
    unrolled<Count - 1>(action);
    action(Constant<Count - 1>());
  }
}

template <typename Value>
Value load(const void* from) {
  Value value;
  std::memcpy(&value, from, sizeof value);
  return value;
}

__m128i load16Bytes(const void* from) { return _mm_loadu_si128(static_cast<const __m128i*>(from)); }

template <int Size>
void roundGroup(const float* input, InputSpan& span, int group) {
  // Compared as integers, a NaN is the largest of all, and so reaches the output through the scale.
  __m256i most = _mm256_setzero_si256();
  for (int n = 0; n < Size; n += kLanes) {
    const __m256i bits = _mm256_castps_si256(_mm256_loadu_ps(input + n));
    most = _mm256_max_epi32(most, _mm256_and_si256(bits, _mm256_set1_epi32(INT32_MAX)));
  }
  most = _mm256_max_epi32(most, _mm256_permute2x128_si256(most, most, 1));
  most = _mm256_max_epi32(most, _mm256_shuffle_epi32(most, 0b01'00'11'10));
  most = _mm256_max_epi32(most, _mm256_shuffle_epi32(most, 0b10'11'00'01));
  const float scale = _mm256_cvtss_f32(_mm256_castsi256_ps(most)) / INT16_MAX;
  const __m256 inverse = _mm256_set1_ps(scale > 0x1p-126f ? 1 / scale : 0);

  __m256i sum = _mm256_setzero_si256();
  for (int n = 0; n < Size; n += kRun) {
    const __m256i first = _mm256_cvtps_epi32(_mm256_mul_ps(_mm256_loadu_ps(input + n), inverse));
    const __m256i second =
        _mm256_cvtps_epi32(_mm256_mul_ps(_mm256_loadu_ps(input + n + kLanes), inverse));
    sum = _mm256_add_epi32(sum, _mm256_add_epi32(first, second));
    _mm256_store_si256(reinterpret_cast<__m256i*>(span.codes + group * Size + n),
                       _mm256_permute4x64_epi64(_mm256_packs_epi32(first, second), 0b11'01'10'00));
  }
  span.scales[group] = scale;
  span.sums[group] = scale * sumLanes(_mm256_cvtepi32_ps(sum));
}

template <int GroupSize>
void roundToken(const float* input, int64_t width, InputSpan* spans) {
  spans[spansIn(width) - 1] = {};
  for (int64_t column = 0; column < width; column += GroupSize) {
    roundGroup<GroupSize>(input + column, spans[column / kSpan], column % kSpan / GroupSize);
  }
}

template <int Format>
struct Kernel {
  static constexpr const BlockFormat& kFormat = kBlockFormats[Format];
  static constexpr int kBlocks = kSpan / kFormat.size;
  static constexpr int kGroups = kSpan / kFormat.groupSize;
  static constexpr int kSpanBytes = kBlocks * kFormat.bytes;
  static constexpr bool kHasOffsets = kFormat.minimumSign != 0 || kFormat.codes.zero != 0;

  // Sixteen fields, each in a 16-bit lane and moved up by `Lift` bits.
  template <Locator Locate, int First, int Lift>
  static __m256i fields(const uint8_t* block) {
    constexpr Bits bits = Locate(First);
    if constexpr (Locate(First + 1).byte == bits.byte) {
      const __m256i own = _mm256_setr_epi16(1, 2, 4, 8, 16, 32, 64, 128, 256, 512, 1024, 2048, 4096,
                                            8192, 16384, INT16_MIN);
      const __m256i all = _mm256_set1_epi16(load<int16_t>(block + bits.byte));
      return _mm256_and_si256(_mm256_cmpeq_epi16(_mm256_and_si256(all, own), own),
                              _mm256_set1_epi16(1 << Lift));
    } else {
      __m256i lanes = _mm256_cvtepu8_epi16(load16Bytes(block + bits.byte));
      if constexpr (bits.shift > Lift) lanes = _mm256_srli_epi16(lanes, bits.shift - Lift);
      if constexpr (bits.shift < Lift) lanes = _mm256_slli_epi16(lanes, Lift - bits.shift);
      if constexpr (Lift == 0 && bits.shift + bits.count == 8) return lanes;
      return _mm256_and_si256(lanes, _mm256_set1_epi16(((1 << bits.count) - 1) << Lift));
    }
  }

  // Sixteen codes of a span. Their zero is left to the offsets.
  template <int Column>
  static __m256i codes(const uint8_t* span) {
    const uint8_t* block = span + Column / kFormat.size * kFormat.bytes;
    constexpr int kFirst = Column % kFormat.size;
    constexpr Bits low = kFormat.codes.low(kFirst);
    if constexpr (kFormat.codes.meaning == Meaning::kSigned) {
      return _mm256_cvtepi8_epi16(load16Bytes(block + low.byte));
    } else if constexpr (kFormat.codes.meaning == Meaning::kTableIndex) {
      const __m128i bytes = _mm_srli_epi16(load16Bytes(block + low.byte), low.shift);
      const __m128i indices = _mm_and_si128(bytes, _mm_set1_epi8(0xF));
      return _mm256_cvtepi8_epi16(_mm_shuffle_epi8(load16Bytes(kFormat.codes.table), indices));
    } else if constexpr (kFormat.codes.high(kFirst).count == 0) {
      return fields<kFormat.codes.low, kFirst, 0>(block);
    } else {
      return _mm256_or_si256(fields<kFormat.codes.low, kFirst, 0>(block),
                             fields<kFormat.codes.high, kFirst, low.count>(block));
    }
  }

  // Eight fields that lie within sixteen bytes, each in a 32-bit lane, above the bits of `Below`.
  template <Locator Locate, int First, Locator Below = nowhere>
  static __m256i scatteredFields(const uint8_t* block) {
    struct Plan {
      int32_t picks[kLanes], shifts[kLanes], masks[kLanes];
    };
    constexpr int kStart = Locate(First + kLanes - 1).byte / 16 * 16;
    static_assert(kStart + 16 <= kFormat.bytes || kStart >= 16);
    constexpr int kWindow = kStart + 16 <= kFormat.bytes ? kStart : kFormat.bytes - 16;
    static constexpr Plan kPlan = [] {
      Plan plan{};
      for (int n = 0; n < kLanes; ++n) {
        const Bits bits = Locate(First + n);
        const int lift = Below(First + n).count;
        // The byte goes second in its lane, so that a shift to the right can also lift it.
        plan.picks[n] = static_cast<int32_t>(0x80800080 | ((bits.byte - kWindow) & 0xF) << 8);
        plan.shifts[n] = 8 + bits.shift - lift;
        plan.masks[n] = ((1 << bits.count) - 1) << lift;
      }
      return plan;
    }();
    const __m256i bytes = _mm256_broadcastsi128_si256(load16Bytes(block + kWindow));
    const __m256i picked = _mm256_shuffle_epi8(bytes, load<__m256i>(kPlan.picks));
    return _mm256_and_si256(_mm256_srlv_epi32(picked, load<__m256i>(kPlan.shifts)),
                            load<__m256i>(kPlan.masks));
  }

  template <Numbers BlockFormat::* List, int First>
  static __m256 groupNumbers(const uint8_t* block) {
    constexpr const Numbers& numbers = kFormat.*List;
    if constexpr (numbers.meaning == Meaning::kSigned) {
      const __m128i bytes = _mm_loadu_si64(block + numbers.low(First).byte);
      return _mm256_cvtepi32_ps(_mm256_cvtepi8_epi32(bytes));
    } else {
      __m256i bits = scatteredFields<numbers.low, First>(block);
      if constexpr (numbers.high(First + kLanes - 1).count > 0) {
        bits = _mm256_or_si256(bits, scatteredFields<numbers.high, First, numbers.low>(block));
      }
      return _mm256_cvtepi32_ps(_mm256_sub_epi32(bits, _mm256_set1_epi32(numbers.zero)));
    }
  }

  // The scales or the minimums of eight groups.
  template <int At, Numbers BlockFormat::* List, int First>
  static __m256 factors(const uint8_t* span) {
    const auto half = [&](int block) { return load<int16_t>(span + block * kFormat.bytes + At); };
    const auto power = [&](int block) {
      return static_cast<int32_t>(powerOfTwoBits(span[block * kFormat.bytes + At]));
    };
    if constexpr (kBlocks == 1) {
      return _mm256_mul_ps(_mm256_cvtph_ps(_mm_set1_epi16(half(0))),
                           groupNumbers<List, First>(span));
    } else if constexpr (kFormat.scaleType == ScaleType::kExponent) {
      return _mm256_castsi256_ps(_mm256_setr_epi32(power(0), power(1), power(2), power(3), power(4),
                                                   power(5), power(6), power(7)));
    } else {
      return _mm256_cvtph_ps(
          _mm_setr_epi16(half(0), half(1), half(2), half(3), half(4), half(5), half(6), half(7)));
    }
  }

  // A token has several sums, so that one addition need not wait for the last.
  template <int Tokens>
  [[gnu::always_inline, gnu::flatten]] static inline void addSpan(const uint8_t* span,
                                                                  const InputSpan* input,
                                                                  int64_t spans,
                                                                  __m256 (&sums)[Tokens][2]) {
    alignas(32) float scales[Tokens][kGroups];
    unrolled<kGroups / kLanes>([&](auto part) {
      constexpr int kFirst = part.value * kLanes;
      const __m256 scale = factors<kFormat.scaleAt, &BlockFormat::groupScales, kFirst>(span);
      __m256 offset = _mm256_mul_ps(scale, _mm256_set1_ps(-kFormat.codes.zero));
      if constexpr (kFormat.minimumSign != 0) {
        static_assert(kFormat.codes.zero == 0);
        offset = factors<kFormat.minimumAt, &BlockFormat::groupMinimums, kFirst>(span) *
                 float{kFormat.minimumSign};
      }
      unrolled<Tokens>([&](auto token) {
        const InputSpan& own = input[token.value * spans];
        _mm256_store_ps(scales[token.value] + kFirst,
                        _mm256_mul_ps(scale, _mm256_load_ps(own.scales + kFirst)));
        __m256& sum = sums[token.value][1];
        if constexpr (kHasOffsets)
          sum = _mm256_fmadd_ps(offset, _mm256_load_ps(own.sums + kFirst), sum);
      });
    });
    // Keeps the scales in memory, from where broadcasting one is free.
    asm("" : "+m"(scales));

    unrolled<kGroups>([&](auto group) {
      constexpr int kColumn = group.value * kFormat.groupSize;
      constexpr int kRuns = kFormat.groupSize / kRun;
      __m256i weights[kRuns];
      unrolled<kRuns>(
          [&](auto run) { weights[run.value] = codes<kColumn + run.value * kRun>(span); });
      unrolled<Tokens>([&](auto token) {
        const auto* own =
            reinterpret_cast<const __m256i*>(input[token.value * spans].codes + kColumn);
        __m256i products = _mm256_madd_epi16(weights[0], own[0]);
        if constexpr (kRuns == 2)
          products = _mm256_add_epi32(products, _mm256_madd_epi16(weights[1], own[1]));
        __m256& sum = sums[token.value][group.value % 2];
        sum = _mm256_fmadd_ps(_mm256_cvtepi32_ps(products),
                              _mm256_broadcast_ss(&scales[token.value][group.value]), sum);
      });
    });
  }

  template <int Tokens>
  [[gnu::flatten]] static void multiplyRow(const BlockMatmul& matmul, int64_t row, int64_t token) {
    const int64_t spans = spansIn(matmul.width);
    const int64_t rowBytes = matmul.width / kFormat.size * kFormat.bytes;
    const uint8_t* weights = matmul.weights + row * rowBytes;
    const InputSpan* input = static_cast<const InputSpan*>(matmul.rounded) + token * spans;

    __m256 sums[Tokens][2] = {};
    uint8_t padded[kSpanBytes];
    for (int64_t start = 0; start < rowBytes; start += kSpanBytes) {
      const uint8_t* span = weights + start;
      for (int line = 0; line < kSpanBytes; line += 64)
        __builtin_prefetch(span + kPrefetchBytes + line);
      if (kBlocks > 1 && rowBytes - start < kSpanBytes) [[unlikely]] {
        std::memset(padded, 0, kSpanBytes);
        for (int64_t byte = 0; byte < rowBytes - start; byte += kFormat.bytes) {
          std::memcpy(padded + byte, span + byte, kFormat.bytes);
        }
        span = padded;
      }
      addSpan<Tokens>(span, input++, spans, sums);
    }
    unrolled<Tokens>([&](auto t) {
      matmul.output[(token + t.value) * matmul.outputStride + row] =
          sumLanes(_mm256_add_ps(sums[t.value][0], sums[t.value][1]));
    });
  }

  static void multiply(const BlockMatmul& matmul, int64_t begin, int64_t end) {
    for (int64_t panel = begin; panel < end; panel += kPanelRows) {
      const int64_t last = end - panel < kPanelRows ? end : panel + kPanelRows;
      int64_t token = 0;
      for (; token + kMostTokens <= matmul.tokens; token += kMostTokens) {
        for (int64_t row = panel; row < last; ++row) multiplyRow<kMostTokens>(matmul, row, token);
      }
      for (; token < matmul.tokens; ++token) {
        for (int64_t row = panel; row < last; ++row) multiplyRow<1>(matmul, row, token);
      }
    }
  }
};

}  // namespace

int64_t roundedBytes(int64_t width) {
  return spansIn(width) * static_cast<int64_t>(sizeof(InputSpan));
}

void roundInputAvx2(const BlockMatmul& matmul, int64_t begin, int64_t end) {
  const auto round =
      kBlockFormats[matmul.format].groupSize == kRun ? roundToken<kRun> : roundToken<2 * kRun>;
  for (int64_t token = begin; token < end; ++token) {
    round(matmul.input + token * matmul.width, matmul.width,
          static_cast<InputSpan*>(matmul.rounded) + token * spansIn(matmul.width));
  }
}

void blockMatmulAvx2(const BlockMatmul& matmul, int64_t begin, int64_t end) {
  unrolled<kBlockFormatCount>([&](auto format) {
    if constexpr (format.value != kFloat8Format) {
      if (format.value == matmul.format) Kernel<format.value>::multiply(matmul, begin, end);
    }
  });
}

}  // namespace rex
