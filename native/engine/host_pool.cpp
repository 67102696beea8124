#include "engine/host_pool.h"

#include <ATen/ops/empty.h>
#include <ATen/ops/from_blob.h>
#include <c10/util/safe_numerics.h>

#include <cstring>

#include "engine/pages.h"

namespace rex {

size_t byteSize(c10::ScalarType dtype, c10::IntArrayRef shape) {
  uint64_t size = c10::elementSize(dtype);
  for (const int64_t length : shape) {
    TORCH_CHECK(length >= 0 && !c10::mul_overflows(size, static_cast<uint64_t>(length), &size),
                "impossible shape ", shape);
  }
  return size;
}

HostPool::HostPool(size_t size) : data_(static_cast<std::byte*>(mapPages(size))), size_(size) {
  TORCH_CHECK(data_, "the system refused a pool of ", size, " bytes");
}

HostPool::~HostPool() { unmapPages(data_, size_); }

at::Tensor HostPool::tensor(const PoolView& view) const {
  const size_t size = byteSize(view.dtype, view.shape);
  TORCH_CHECK(view.offset <= size_ && size <= size_ - view.offset, "a view of ", size, " bytes at ",
              view.offset, " lies outside the pool of ", size_);
  std::byte* start = data_ + view.offset;
  const auto options = at::TensorOptions(view.dtype);
  if (view.offset % c10::elementSize(view.dtype) == 0) {
    return at::from_blob(start, view.shape, options);
  }
  at::Tensor aligned = at::empty(view.shape, options);
  if (size > 0) std::memcpy(aligned.data_ptr(), start, size);
  return aligned;
}

bool HostPool::backs(const at::Tensor& tensor) const {
  if (!tensor.defined() || !tensor.has_storage() || !tensor.is_cpu()) return false;
  const auto address = reinterpret_cast<uintptr_t>(tensor.storage().data());
  return address - reinterpret_cast<uintptr_t>(data_) < size_;
}

void HostPool::discard() noexcept { discardPages(data_, size_); }

}  // namespace rex
