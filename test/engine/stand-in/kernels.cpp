#include <ATen/EmptyTensor.h>
#include <ATen/native/CPUFallback.h>
#include <ATen/ops/_reshape_alias_native.h>
#include <ATen/ops/as_strided_native.h>
#include <ATen/ops/from_blob.h>
#include <ATen/ops/mm.h>
#include <ATen/ops/unfold_native.h>
#include <ATen/ops/view_native.h>
#include <torch/library.h>

#include <fstream>

#include "stand_in.h"

namespace stand_in {
namespace {

// The same memory, which it keeps alive, as a CPU tensor.
at::Tensor aliasOnCpu(const at::Tensor& tensor) {
  const auto keep = [storage = tensor.storage()](void*) {};
  return at::from_blob(tensor.data_ptr(), tensor.sizes(), tensor.strides(), keep,
                       at::TensorOptions(tensor.dtype()));
}

at::Tensor emptyStrided(c10::IntArrayRef shape, c10::IntArrayRef strides,
                        std::optional<at::ScalarType> dtype, std::optional<at::Layout>,
                        std::optional<at::Device>, std::optional<bool>) {
  return at::detail::empty_strided_generic(shape, strides, c10::GetAllocator(at::kCUDA),
                                           c10::DispatchKeySet(c10::DispatchKey::CUDA),
                                           c10::dtype_or_default(dtype));
}

at::Tensor empty(c10::IntArrayRef shape, std::optional<at::ScalarType> dtype,
                 std::optional<at::Layout>, std::optional<at::Device>, std::optional<bool>,
                 std::optional<at::MemoryFormat> format) {
  return at::detail::empty_generic(shape, c10::GetAllocator(at::kCUDA),
                                   c10::DispatchKeySet(c10::DispatchKey::CUDA),
                                   c10::dtype_or_default(dtype), format);
}

// Only results are resized, so what they held is of no interest.
const at::Tensor& resize(const at::Tensor& self, c10::IntArrayRef shape,
                         std::optional<at::MemoryFormat> format) {
  if (self.sizes() == shape) return self;
  const at::Tensor fresh = empty(shape, self.scalar_type(), {}, {}, {}, format);
  self.unsafeGetTensorImpl()->set_storage_keep_dtype(fresh.storage());
  self.unsafeGetTensorImpl()->set_sizes_and_strides(fresh.sizes(), fresh.strides(), 0);
  return self;
}

at::Tensor& copy(at::Tensor& self, const at::Tensor& source, bool isNonBlocking) {
  if (self.numel() == 0) return self;
  enqueue([to = aliasOnCpu(self), from = aliasOnCpu(source)] { to.copy_(from); });
  const bool isLate = self.is_cuda() && (source.is_cuda() ||
                                         (isNonBlocking && isPageLocked(source.const_data_ptr())));
  if (!isLate) finishQueued();
  return self;
}

at::Tensor copyAndResize(const at::Tensor& source, const at::Tensor& target) {
  return target.resize_(source.sizes()).copy_(source);
}

at::Tensor& multiply(const at::Tensor& left, const at::Tensor& right, at::Tensor& result) {
  TORCH_CHECK(left.is_cuda() && right.is_cuda() && result.is_cuda(), "mm mixes devices");
  enqueue([to = aliasOnCpu(result), a = aliasOnCpu(left), b = aliasOnCpu(right)] {
    to.copy_(at::mm(a, b));
  });
  return result;
}

void runOnCpu(const c10::OperatorHandle& op, torch::jit::Stack* stack) {
  for (const c10::IValue& argument : torch::jit::last(*stack, op.schema().arguments().size())) {
    argument.visit([&](const c10::IValue& value) {
      // As on a real GPU, a single number may stay on the host.
      const bool isStray = value.isTensor() && value.toTensor().defined() &&
                           value.toTensor().is_cpu() && value.toTensor().dim() > 0;
      TORCH_CHECK(!isStray, op.operator_name(), " mixes devices");
      return false;
    });
  }
  if (const std::string_view log = setting("STAND_IN_LOG"); !log.empty()) {
    std::ofstream(std::string(log), std::ios::app) << op.operator_name() << '\n';
  }
  at::native::cpu_fallback(op, stack, /*error_on_views=*/true);
}

TORCH_LIBRARY_IMPL(aten, CUDA, library) {
  library.impl("empty.memory_format", empty);
  library.impl("empty_strided", emptyStrided);
  library.impl("resize_", resize);
  library.impl("copy_", copy);
  library.impl("_copy_from_and_resize", copyAndResize);
  library.impl("mm.out", multiply);
  library.impl("as_strided", at::native::as_strided_tensorimpl);
  library.impl("view", at::native::view);
  library.impl("unfold", at::native::unfold);
  library.impl("_reshape_alias", at::native::_reshape_alias);
}

TORCH_LIBRARY_IMPL(_, CUDA, library) {
  library.fallback(torch::CppFunction::makeFromBoxedFunction<runOnCpu>());
}

}  // namespace
}  // namespace stand_in
