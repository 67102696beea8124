#pragma once

#include <string>

#include "engine/pool.h"

namespace rex {

// Keeps the host pool's pages in place while it lives, so that a GPU can copy from them by itself.
// libtorch's own page-locked allocator would round the pool up to a power of two, past the budget.
class PageLock {
 public:
  // `cudaRuntime` is the path of a library that has, or needs, CUDA's runtime.
  PageLock(const Pool& pool, const std::string& cudaRuntime);
  ~PageLock();
  PageLock(const PageLock&) = delete;
  PageLock& operator=(const PageLock&) = delete;

  // If the system refused, copies are still right, but the host waits for each.
  bool isHeld() const { return unlock_; }

 private:
  void* data_;
  int (*unlock_)(void*) = nullptr;
};

}  // namespace rex
