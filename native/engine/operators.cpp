#include "engine/operators.h"

#include <ATen/ScalarOps.h>
#include <ATen/ops/zeros.h>

#include <algorithm>
#include <string_view>

namespace rex {
namespace {

// ATen operators that reach files or the terminal, or change where a tensor points.
constexpr std::string_view kForbidden[] = {
    "aten::from_file", "aten::save", "aten::_print", "aten::set_", "aten::set_data",
};

bool onlyComputes(std::string_view name) {
  return (name.starts_with("aten::") || name.starts_with("rex::")) &&
         std::ranges::find(kForbidden, name) == std::end(kForbidden);
}

}  // namespace

c10::OperatorHandle findOperator(const std::string& fullName) {
  const size_t dot = fullName.find('.');
  const std::string name = fullName.substr(0, dot);
  const std::string overload = dot == std::string::npos ? "" : fullName.substr(dot + 1);
  TORCH_CHECK(onlyComputes(name), "a graph may call only operators that compute");
  const auto op = c10::Dispatcher::singleton().findSchema({name, overload});
  TORCH_CHECK(op, "libtorch has no such operator");
  return *op;
}

bool runsOn(const c10::OperatorHandle& op, c10::Device device) {
  return op.hasComputedKernelForDispatchKey(c10::computeDispatchKey({}, {}, device));
}

at::Tensor onHost(const at::Tensor& tensor) {
  // A meta tensor has a shape but no data; zeros stand in, so that a whole pass can be rehearsed.
  if (tensor.is_meta()) return at::zeros(tensor.sizes(), tensor.scalar_type());
  return tensor.cpu().contiguous();
}

at::Tensor numberAsTensor(const c10::Scalar& number) {
  at::Tensor tensor = c10::scalar_to_tensor(number);
  tensor.unsafeGetTensorImpl()->set_wrapped_number(true);
  return tensor;
}

}  // namespace rex
