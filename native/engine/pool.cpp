#include "engine/pool.h"

#include <ATen/ops/empty.h>
#include <ATen/ops/from_blob.h>
#include <c10/util/safe_numerics.h>

namespace rex {

PoolView viewOfBytes(size_t offset, size_t size) {
  return {offset, c10::kByte, {static_cast<int64_t>(size)}};
}

size_t byteSize(c10::ScalarType dtype, c10::IntArrayRef shape) {
  uint64_t size = c10::elementSize(dtype);
  for (const int64_t length : shape) {
    TORCH_CHECK(length >= 0 && !c10::mul_overflows(size, static_cast<uint64_t>(length), &size),
                "impossible shape ", shape);
  }
  return size;
}

at::Tensor Pool::tensor(const PoolView& view) const {
  const size_t bytes = byteSize(view.dtype, view.shape);
  TORCH_CHECK(view.offset <= size && bytes <= size - view.offset, "a view of ", bytes, " bytes at ",
              view.offset, " lies outside the pool of ", size);
  const auto options = at::TensorOptions(view.dtype).device(device);
  if (bytes == 0 || device.is_meta()) return at::empty(view.shape, options);
  if (view.offset % c10::elementSize(view.dtype) != 0) {
    return tensor(viewOfBytes(view.offset, bytes)).clone().view(view.dtype).view(view.shape);
  }
  return at::for_blob(data + view.offset, view.shape)
      .options(options)
      .target_device(device)
      .make_tensor();
}

bool Pool::backs(const at::Tensor& tensor) const {
  if (!data || !tensor.defined() || !tensor.has_storage() || tensor.device() != device) {
    return false;
  }
  const auto address = reinterpret_cast<uintptr_t>(tensor.storage().data());
  return address - reinterpret_cast<uintptr_t>(data) < size;
}

}  // namespace rex
