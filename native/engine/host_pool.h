#pragma once

#include "engine/pool.h"

namespace rex {

// The one allocation that weights are fetched into. Its pages cost memory only once they are
// written or locked.
class HostPool : public Pool {
 public:
  explicit HostPool(size_t bytes);
  ~HostPool();
  HostPool(const HostPool&) = delete;
  HostPool& operator=(const HostPool&) = delete;

  // Returns the memory to the system. The addresses stay valid, as JavaScript may still hold them.
  void discard() noexcept;
};

}  // namespace rex
