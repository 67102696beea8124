// The meta device has shapes but no data, and fails any operator that mixes its tensors with the
// CPU's. That makes it the test of device neutrality on a machine with no GPU. PyTorch writes some
// of its kernels in Python; these stand in for the ones that Rex's graphs reach.
#include <ATen/core/dispatch/Dispatcher.h>
#include <ATen/ops/zeros.h>
#include <torch/library.h>

#include <span>

namespace rex {
namespace {

void runOnCpuZeros(const c10::OperatorHandle& op, torch::jit::Stack* stack) {
  for (c10::IValue& argument : std::span(*stack).last(op.schema().arguments().size())) {
    if (!argument.isTensor() || !argument.toTensor().defined()) continue;
    const at::Tensor& tensor = argument.toTensor();
    TORCH_CHECK(tensor.is_meta() || tensor.dim() == 0, op.schema().name(), " mixes devices");
    argument = at::zeros(tensor.sizes(), tensor.scalar_type());
  }
  op.callBoxed(stack);
  for (c10::IValue& result : std::span(*stack).last(op.schema().returns().size())) {
    result = result.toTensor().to(at::kMeta);
  }
}

TORCH_LIBRARY_IMPL(aten, Meta, library) {
  for (const char* name : {"index_select", "logical_and", "native_layer_norm", "where.self",
                           "_safe_softmax", "masked_fill.Scalar"}) {
    library.impl(name, torch::CppFunction::makeFromBoxedFunction<runOnCpuZeros>());
  }
}

}  // namespace
}  // namespace rex
