#include "engine/dtype.h"

#include <utility>

namespace rex {
namespace {

constexpr std::pair<std::string_view, c10::ScalarType> kDtypes[] = {
    {"float64", c10::kDouble},    {"float32", c10::kFloat}, {"float16", c10::kHalf},
    {"bfloat16", c10::kBFloat16}, {"int64", c10::kLong},    {"int32", c10::kInt},
    {"int16", c10::kShort},       {"int8", c10::kChar},     {"uint8", c10::kByte},
    {"bool", c10::kBool},
};

}  // namespace

c10::ScalarType dtypeNamed(std::string_view name) {
  for (const auto& [known, dtype] : kDtypes) {
    if (known == name) return dtype;
  }
  TORCH_CHECK(false, "unknown dtype ", name);
}

std::string_view nameOf(c10::ScalarType dtype) {
  for (const auto& [name, known] : kDtypes) {
    if (known == dtype) return name;
  }
  TORCH_CHECK(false, "unsupported dtype ", dtype);
}

}  // namespace rex
