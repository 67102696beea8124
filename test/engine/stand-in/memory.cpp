#include <ATen/detail/CUDAHooksInterface.h>
#include <c10/core/CachingDeviceAllocator.h>

#include <atomic>
#include <map>
#include <mutex>
#include <vector>

#include "stand_in.h"

namespace stand_in {
namespace {

std::atomic<size_t> usedBytes = 0;

size_t totalBytes() {
  const std::string_view text = setting("STAND_IN_BYTES");
  return text.empty() ? 2'000'000'000 : std::stoull(std::string(text));
}

struct Allocator final : c10::DeviceAllocator {
  using Block = std::vector<uint8_t>;

  c10::DataPtr allocate(size_t size) override {
    TORCH_CHECK_WITH(OutOfMemoryError, usedBytes + size <= totalBytes(), "CUDA out of memory.");
    usedBytes += size;
    // NaN in every type of float, so that a read before the write shows.
    auto* block = new Block(size, 0xFF);
    const auto free = [](void* context) {
      usedBytes -= std::unique_ptr<Block>(static_cast<Block*>(context))->size();
    };
    return {block->data(), block, free, c10::Device(c10::kCUDA, 0)};
  }
  void copy_data(void* to, const void* from, size_t size) const override {
    default_copy_data(to, from, size);
  }
  std::pair<size_t, size_t> getMemoryInfo(c10::DeviceIndex) override {
    return {totalBytes() - usedBytes, totalBytes()};
  }
  bool initialized() override { return true; }
  void emptyCache(c10::MempoolId_t) override {}
  void recordStream(const c10::DataPtr&, c10::Stream) override {}
  c10::CachingDeviceAllocator::DeviceStats getDeviceStats(c10::DeviceIndex) override { return {}; }
  void resetAccumulatedStats(c10::DeviceIndex) override {}
  void resetPeakStats(c10::DeviceIndex) override {}
};

const c10::AllocatorRegisterer<c10::kCUDA> allocator(new Allocator);

std::mutex lockedMutex;
std::map<const void*, size_t> lockedRanges;

}  // namespace

bool isPageLocked(const void* address) {
  const std::lock_guard lock(lockedMutex);
  const auto after = lockedRanges.upper_bound(address);
  if (after == lockedRanges.begin()) return false;
  return address < static_cast<const char*>(std::prev(after)->first) + std::prev(after)->second;
}

extern "C" int cudaHostRegister(void* address, size_t size, unsigned) {
  const std::lock_guard lock(lockedMutex);
  return setting("STAND_IN_IGNORES") != "lock" && lockedRanges.emplace(address, size).second ? 0
                                                                                             : 1;
}

extern "C" int cudaHostUnregister(void* address) {
  const std::lock_guard lock(lockedMutex);
  return lockedRanges.erase(address) == 1 ? 0 : 1;
}

extern "C" int cudaGetLastError() { return 0; }

}  // namespace stand_in

namespace at {

// libtorch looks for this class by name, once.
struct CUDAHooks final : CUDAHooksInterface {
  explicit CUDAHooks(CUDAHooksArgs) {}
  void init() const override {}
  bool hasCUDA() const override { return true; }
  bool hasPrimaryContext(DeviceIndex) const override { return true; }
};

REGISTER_CUDA_HOOKS(CUDAHooks);

}  // namespace at
