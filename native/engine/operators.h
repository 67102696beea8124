#pragma once

#include <ATen/core/dispatch/Dispatcher.h>

#include <string>
#include <vector>

namespace rex {

// Finds an operator by its full name, such as "aten::mul.Tensor". Throws if there is none, or if
// a graph may not call it.
c10::OperatorHandle findOperator(const std::string& fullName);

std::vector<c10::OperatorHandle> admittedOperators();

bool runsOn(const c10::OperatorHandle& op, c10::Device device);

// A dense copy in the host's memory, unless it is that already.
at::Tensor onHost(const at::Tensor& tensor);

// PyTorch's own rule for `tensor * 2`: the number takes no part in choosing the result's dtype.
at::Tensor numberAsTensor(const c10::Scalar& number);

}  // namespace rex
