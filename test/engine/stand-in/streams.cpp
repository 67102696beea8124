#include <c10/core/InferenceMode.h>
#include <c10/core/impl/DeviceGuardImplInterface.h>

#include <atomic>
#include <deque>
#include <future>
#include <map>
#include <mutex>

#include "stand_in.h"

namespace stand_in {
namespace {

const c10::Device kDevice(c10::kCUDA, 0);

struct Queue {
  std::deque<std::function<void()>> work;
  size_t done = 0;
};

// So much of a stream's work.
struct Point {
  c10::StreamId stream;
  size_t count;
};

std::mutex queuesMutex;
auto& queues = *new std::map<c10::StreamId, Queue>;
thread_local c10::StreamId currentStream = 0;

void runUntil(Point point) {
  Queue& queue = queues[point.stream];
  if (queue.done >= point.count) return;
  // The default stream's work stays on the thread that waits, since a thread for each kernel is
  // slow.
  std::async(point.stream == 0 ? std::launch::deferred : std::launch::async, [&] {
    const c10::InferenceMode noAutograd;
    for (; queue.done < point.count; ++queue.done) {
      const auto work = std::move(queue.work.front());
      queue.work.pop_front();
      work();
    }
  }).get();
}

Point endOf(c10::StreamId stream) {
  const std::lock_guard lock(queuesMutex);
  return {stream, queues[stream].done + queues[stream].work.size()};
}

void push(c10::StreamId stream, std::function<void()> work) {
  const std::lock_guard lock(queuesMutex);
  queues[stream].work.push_back(std::move(work));
}

void waitFor(Point point) {
  const std::lock_guard lock(queuesMutex);
  runUntil(point);
}

struct Guard final : c10::impl::NoOpDeviceGuardImpl<c10::kCUDA> {
  static c10::Stream streamOf(c10::StreamId id) {
    return c10::Stream(c10::Stream::UNSAFE, kDevice, id);
  }

  c10::Device getDevice() const override { return kDevice; }
  c10::Device exchangeDevice(c10::Device) const override { return kDevice; }
  c10::Stream getStream(c10::Device) const noexcept override { return streamOf(currentStream); }
  c10::Stream getNewStream(c10::Device, int) const override {
    static std::atomic<c10::StreamId> last = 0;
    return streamOf(++last);
  }
  c10::Stream exchangeStream(c10::Stream stream) const noexcept override {
    return streamOf(std::exchange(currentStream, stream.id()));
  }
  void synchronizeStream(const c10::Stream& stream) const override { waitFor(endOf(stream.id())); }

  void record(void** event, const c10::Stream& stream, c10::DeviceIndex,
              c10::EventFlag) const override {
    destroyEvent(std::exchange(*event, new Point(endOf(stream.id()))), 0);
  }
  void block(void* event, const c10::Stream& stream) const override {
    if (setting("STAND_IN_IGNORES") == (stream.id() == 0 ? "kernel" : "copy")) return;
    push(stream.id(), [point = *static_cast<Point*>(event)] { runUntil(point); });
  }
  void synchronizeEvent(void* event) const override {
    if (setting("STAND_IN_IGNORES") != "host") waitFor(*static_cast<Point*>(event));
  }
  void destroyEvent(void* event, c10::DeviceIndex) const noexcept override {
    delete static_cast<Point*>(event);
  }
};

C10_REGISTER_GUARD_IMPL(CUDA, Guard);

}  // namespace

void enqueue(std::function<void()> work) { push(currentStream, std::move(work)); }
void finishQueued() { waitFor(endOf(currentStream)); }

}  // namespace stand_in
