// What libtorch can say of any device but the CPU. Nothing here names a vendor's interface.
#pragma once

#include <c10/core/Device.h>
#include <c10/core/Event.h>

namespace rex {

// Throws libtorch's own reason if the device cannot be used, such as a missing driver.
size_t freeBytesOn(c10::Device device);

// Has libtorch give back the memory that it keeps for reuse.
void releaseCachedMemory(c10::Device device);

// A point in one stream's work, that others can wait for. The meta device does no work, and has no
// events.
class Milestone {
 public:
  explicit Milestone(c10::Device device) : event_(device.type()) {}

  void setAtEndOf(c10::Stream stream) {
    if (stream.device_type() != c10::kMeta) event_.record(stream);
  }
  // These two do nothing until it is set.
  void holdUp(c10::Stream stream) const { event_.block(stream); }
  void await() const { event_.synchronize(); }

 private:
  c10::Event event_;
};

}  // namespace rex
