#pragma once

#include <deque>
#include <memory>
#include <optional>

#include "device/devices.h"
#include "device/page_lock.h"
#include "engine/host_pool.h"

namespace rex {

// The device's pool is [ scratch | uploads | homes ].
struct DeviceOptions {
  c10::Device device;
  size_t poolBytes;
  size_t scratchBytes;
  // At least twice what any one call uploads.
  size_t uploadBytes;
  std::optional<std::string> cudaRuntime;
};

// Bytes of the host's pool that are to have a lasting home in the device's.
struct Transfer {
  size_t from;
  size_t to;
  size_t bytes;
};

// Weights on a device, and their way there. Copies run on a stream of their own, so that the next
// weight crosses while kernels read the last. Three waits keep that safe:
//   kernels wait for the copy that they read;
//   a copy waits for the kernels that read what it overwrites;
//   the host waits for copies before it overwrites their source.
class DevicePool {
 public:
  DevicePool(std::shared_ptr<const HostPool> host, const DeviceOptions& options);
  ~DevicePool();

  const Pool& pool() const { return pool_; }
  // It must be the thread's current stream during a call.
  c10::Stream computeStream() const { return compute_; }
  bool isHostLocked() const { return lock_ && lock_->isHeld(); }

  // A view of the host's pool, on the device, for the kernels that are launched before endCall().
  at::Tensor upload(const PoolView& view);
  void endCall();

  void keep(const Transfer& transfer);

  // After this, nothing reads the host's pool. Kernels may still be running.
  void awaitCopies();

 private:
  struct Slot {
    size_t begin;
    size_t end;
    Milestone read;
  };

  size_t takeSlot(size_t bytes);
  void copy(const Transfer& transfer);

  std::shared_ptr<const HostPool> host_;
  at::Tensor memory_;
  Pool pool_;
  c10::Stream compute_;
  c10::Stream copies_;
  Milestone copied_;
  std::optional<PageLock> lock_;

  size_t uploadsBegin_;
  size_t uploadsEnd_;
  size_t nextSlot_;
  // Oldest first. The last few are the present call's, and are not yet marked as read.
  std::deque<Slot> slots_;
  size_t slotsInCall_ = 0;
};

}  // namespace rex
