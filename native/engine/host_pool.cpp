#include "engine/host_pool.h"

#include "engine/pages.h"

namespace rex {

HostPool::HostPool(size_t bytes)
    : Pool{static_cast<std::byte*>(mapPages(bytes)), bytes, c10::kCPU} {
  TORCH_CHECK(data, "the system refused a pool of ", bytes, " bytes");
}

HostPool::~HostPool() { unmapPages(data, size); }

void HostPool::discard() noexcept { discardPages(data, size); }

}  // namespace rex
