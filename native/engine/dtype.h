#pragma once

#include <c10/core/ScalarType.h>

#include <string_view>

namespace rex {

// Names are PyTorch's: "float32", "bfloat16", "int64". Both throw on one that Rex does not have.
c10::ScalarType dtypeNamed(std::string_view name);
std::string_view nameOf(c10::ScalarType dtype);

}  // namespace rex
