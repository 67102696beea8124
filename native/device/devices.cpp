#include "device/devices.h"

#include <ATen/Context.h>
#include <c10/core/CachingDeviceAllocator.h>

namespace rex {

size_t freeBytesOn(c10::Device device) {
  TORCH_CHECK(!device.is_cpu() && c10::impl::hasDeviceGuardImpl(device.type()),
              "this libtorch has no support for ", device);
  at::globalContext().lazyInitDevice(device.type());
  const int count = c10::impl::getDeviceGuardImpl(device.type())->deviceCount();
  TORCH_CHECK(device.has_index() && device.index() < count, "there is no ", device,
              "; the devices are numbered from 0 to ", count - 1);
  return c10::getDeviceAllocator(device.type())->getMemoryInfo(device.index()).first;
}

void releaseCachedMemory(c10::Device device) {
  if (!device.is_meta()) c10::getDeviceAllocator(device.type())->emptyCache();
}

}  // namespace rex
