#pragma once

#include <string_view>

namespace rex {

// Why a graph may not call the operator of this name and overload: "aten::mul", "Tensor". Empty if
// it may.
std::string_view refusalOf(std::string_view name, std::string_view overload);

}  // namespace rex
