// The meta device has shapes but no data, and fails any operator that mixes its tensors with the
// CPU's. PyTorch writes many of its kernels in Python; here, those run on zeros on the CPU.
#include <ATen/core/dispatch/Dispatcher.h>
#include <ATen/ops/zeros.h>
#include <torch/library.h>

#include <span>

namespace stand_in {
namespace {

void runOnCpuZeros(const c10::OperatorHandle& op, torch::jit::Stack* stack) {
  const auto& parameters = op.schema().arguments();
  const auto arguments = std::span(*stack).last(parameters.size());
  std::vector<at::Tensor> written;
  for (size_t index = 0; index < arguments.size(); ++index) {
    if (!arguments[index].isTensor() || !arguments[index].toTensor().defined()) continue;
    const at::Tensor tensor = arguments[index].toTensor();
    TORCH_CHECK(tensor.is_meta() || tensor.dim() == 0, op.schema().name(), " mixes devices");
    const c10::AliasInfo* alias = parameters[index].alias_info();
    if (alias && alias->isWrite()) written.push_back(tensor);
    arguments[index] = at::zeros(tensor.sizes(), tensor.scalar_type());
  }
  op.callBoxed(stack);
  const auto results = std::span(*stack).last(op.schema().returns().size());
  for (size_t index = 0; index < results.size(); ++index) {
    const at::Tensor result = results[index].toTensor();
    results[index] =
        index < written.size() ? written[index].resize_(result.sizes()) : result.to(at::kMeta);
  }
}

bool needsStandIn(const c10::OperatorHandle& op) {
  using enum c10::DispatchKey;
  const auto has = [&](c10::DispatchKey key) { return op.hasKernelForDispatchKey(key); };
  if (op.schema().name() == "aten::convolution" || op.schema().name() == "aten::_safe_softmax") {
    return true;
  }
  return has(CPU) && !has(Meta) && !has(CompositeImplicitAutograd);
}

TORCH_LIBRARY_IMPL(aten, Meta, library) {
  c10::Dispatcher& dispatcher = c10::Dispatcher::singleton();
  for (const c10::OperatorName& name : dispatcher.getAllOpNames()) {
    const auto op = dispatcher.findSchema(name);
    if (!op || !name.name.starts_with("aten::") || !needsStandIn(*op)) continue;
    library.impl(c10::toString(name).c_str(),
                 torch::CppFunction::makeFromBoxedFunction<runOnCpuZeros>());
  }
}

}  // namespace
}  // namespace stand_in
