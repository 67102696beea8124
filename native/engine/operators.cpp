#include "engine/operators.h"

#include <ATen/ScalarOps.h>
#include <ATen/ops/zeros.h>

#include "engine/admission.h"

namespace rex {

c10::OperatorHandle findOperator(const std::string& fullName) {
  const size_t dot = fullName.find('.');
  const std::string name = fullName.substr(0, dot);
  const std::string overload = dot == std::string::npos ? "" : fullName.substr(dot + 1);
  const std::string_view refusal = refusalOf(name, overload);
  TORCH_CHECK(refusal.empty(), refusal);
  const auto op = c10::Dispatcher::singleton().findSchema({name, overload});
  TORCH_CHECK(op, "libtorch has no such operator");
  return *op;
}

std::vector<c10::OperatorHandle> admittedOperators() {
  std::vector<c10::OperatorHandle> admitted;
  for (const c10::OperatorName& name : c10::Dispatcher::singleton().getAllOpNames()) {
    const auto op = c10::Dispatcher::singleton().findSchema(name);
    if (op && refusalOf(name.name, name.overload_name).empty()) admitted.push_back(*op);
  }
  return admitted;
}

bool runsOn(const c10::OperatorHandle& op, c10::Device device) {
  return op.hasComputedKernelForDispatchKey(c10::computeDispatchKey({}, {}, device));
}

at::Tensor onHost(const at::Tensor& tensor) {
  // A meta tensor has a shape but no data; zeros stand in, so that a whole pass can be rehearsed.
  if (tensor.is_meta()) return at::zeros(tensor.sizes(), tensor.scalar_type());
  return tensor.cpu().resolve_neg().contiguous();
}

at::Tensor numberAsTensor(const c10::Scalar& number) {
  at::Tensor tensor = c10::scalar_to_tensor(number);
  tensor.unsafeGetTensorImpl()->set_wrapped_number(true);
  return tensor;
}

}  // namespace rex
