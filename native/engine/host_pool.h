#pragma once

#include <ATen/core/Tensor.h>

#include <cstddef>
#include <optional>
#include <span>
#include <vector>

namespace rex {

// Where a dense, row-major tensor lies in the pool.
struct PoolView {
  size_t offset;
  c10::ScalarType dtype;
  std::vector<int64_t> shape;
  // Set if these are the bytes of quantized blocks.
  std::optional<int> blockFormat = {};
};

// The size of a dense tensor. Throws on a negative dimension or an overflow.
size_t byteSize(c10::ScalarType dtype, c10::IntArrayRef shape);

// The one allocation that holds weights. Its pages cost memory only once they are written.
class HostPool {
 public:
  explicit HostPool(size_t size);
  ~HostPool();
  HostPool(const HostPool&) = delete;
  HostPool& operator=(const HostPool&) = delete;

  std::span<std::byte> bytes() const { return {data_, size_}; }

  // A tensor over the pool's own bytes; a copy only if they are misaligned for the dtype.
  at::Tensor tensor(const PoolView& view) const;

  bool backs(const at::Tensor& tensor) const;

  // Returns the memory to the system. The addresses stay valid, as JavaScript may still hold them.
  void discard() noexcept;

 private:
  std::byte* data_;
  size_t size_;
};

}  // namespace rex
