#include "device/device_pool.h"

#include <ATen/Context.h>
#include <ATen/ops/empty.h>
#include <c10/core/StreamGuard.h>

#include <algorithm>

namespace rex {

DevicePool::DevicePool(std::shared_ptr<const HostPool> host, const DeviceOptions& options)
    : host_(std::move(host)),
      memory_(at::empty(viewOfBytes(0, options.poolBytes).shape,
                        at::TensorOptions(options.device).dtype(c10::kByte))),
      pool_{static_cast<std::byte*>(memory_.data_ptr()), options.poolBytes, memory_.device()},
      compute_(c10::impl::VirtualGuardImpl(pool_.device.type()).getStream(pool_.device)),
      copies_(c10::impl::VirtualGuardImpl(pool_.device.type()).getNewStream(pool_.device)),
      copied_(pool_.device),
      uploadsBegin_(options.scratchBytes),
      uploadsEnd_(options.scratchBytes + options.uploadBytes),
      nextSlot_(uploadsBegin_) {
  TORCH_CHECK(uploadsEnd_ <= pool_.size, "the working areas are larger than the device's pool");
  // The allocator may hand out a block that queued kernels still use, which is safe on their
  // stream alone.
  compute_.synchronize();
  // Unless it is told not to, cuDNN rounds the inputs of float32 convolutions to 10 bits.
  at::globalContext().setAllowTF32CuDNN(false);
  const c10::DeviceGuard guard(pool_.device);
  if (options.cudaRuntime) lock_.emplace(*host_, *options.cudaRuntime);
}

DevicePool::~DevicePool() {
  try {
    // The allocator knows nothing of the copies' stream, so the memory may go only once it is idle.
    copies_.synchronize();
    compute_.synchronize();
    const c10::DeviceGuard guard(pool_.device);
    lock_.reset();
    memory_.reset();
    releaseCachedMemory(pool_.device);
  } catch (const std::exception&) {
    // The device has failed, which the job that it happened to has reported.
  }
}

at::Tensor DevicePool::upload(const PoolView& view) {
  const size_t bytes = byteSize(view.dtype, view.shape);
  if (bytes == 0) return pool_.tensor({0, view.dtype, view.shape});
  const size_t slot = takeSlot(bytes);
  copy({view.offset, slot, bytes});
  copied_.holdUp(compute_);
  return pool_.tensor({slot, view.dtype, view.shape});
}

void DevicePool::endCall() {
  for (; slotsInCall_ > 0; --slotsInCall_) {
    slots_[slots_.size() - slotsInCall_].read.setAtEndOf(compute_);
  }
}

void DevicePool::keep(const Transfer& transfer) {
  TORCH_CHECK(transfer.to >= uploadsEnd_, "a home must lie past the working areas");
  // It may have been the home of an expert that queued kernels have yet to read.
  Milestone computed(pool_.device);
  computed.setAtEndOf(compute_);
  computed.holdUp(copies_);
  copy(transfer);
}

void DevicePool::awaitCopies() {
  endCall();
  copied_.await();
}

size_t DevicePool::takeSlot(size_t bytes) {
  if (nextSlot_ + bytes > uploadsEnd_) nextSlot_ = uploadsBegin_;
  const size_t begin = nextSlot_, end = begin + bytes;
  const auto isInTheWay = [&](const Slot& slot) { return slot.begin < end && begin < slot.end; };
  const auto newest = std::find_if(slots_.rbegin(), slots_.rend(), isInTheWay);
  const bool isFree = newest == slots_.rend();
  TORCH_CHECK(end <= uploadsEnd_ &&
                  (isFree || static_cast<size_t>(newest - slots_.rbegin()) >= slotsInCall_),
              "the upload area cannot hold one call's weights");
  if (!isFree) {
    // Kernels run in order, so this waits for all older slots too.
    newest->read.holdUp(copies_);
    slots_.erase(slots_.begin(), newest.base());
  }
  slots_.push_back({begin, end, Milestone(pool_.device)});
  ++slotsInCall_;
  nextSlot_ = begin + aligned(bytes);
  return begin;
}

void DevicePool::copy(const Transfer& transfer) {
  // Dense bytes on both sides, or libtorch would make a temporary and wait for it.
  const at::Tensor source = host_->tensor(viewOfBytes(transfer.from, transfer.bytes));
  const at::Tensor target = pool_.tensor(viewOfBytes(transfer.to, transfer.bytes));
  const c10::StreamGuard guard(copies_);
  target.copy_(source, /*non_blocking=*/true);
  copied_.setAtEndOf(copies_);
}

}  // namespace rex
