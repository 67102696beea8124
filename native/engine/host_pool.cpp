#include "engine/host_pool.h"

#include <ATen/ops/empty.h>
#include <ATen/ops/from_blob.h>
#include <c10/util/safe_numerics.h>

#include <cstring>

#ifdef _WIN32
#include <windows.h>
#else
#include <sys/mman.h>
#endif

namespace rex {
namespace {

#ifdef _WIN32
void* mapPages(size_t size) {
  return VirtualAlloc(nullptr, size, MEM_RESERVE | MEM_COMMIT, PAGE_READWRITE);
}
void unmapPages(void* data, size_t) { VirtualFree(data, 0, MEM_RELEASE); }
void discardPages(void* data, size_t size) { DiscardVirtualMemory(data, size); }
#else
void* mapPages(size_t size) {
  void* data = mmap(nullptr, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  if (data == MAP_FAILED) return nullptr;
#ifdef __linux__
  madvise(data, size, MADV_HUGEPAGE);
  // Spawning a process should not have to copy the pool's page tables.
  madvise(data, size, MADV_DONTFORK);
#endif
  return data;
}
void unmapPages(void* data, size_t size) { munmap(data, size); }
void discardPages(void* data, size_t size) { madvise(data, size, MADV_DONTNEED); }
#endif

}  // namespace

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
