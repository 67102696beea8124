// A CUDA backend for libtorch that computes on the CPU. Copies and matrix products are queued, and
// run as late as CUDA's rules allow: only once something waits for them, and uploads on another
// thread. So a missing wait gives a wrong result every time. These variables are read as it runs:
//   STAND_IN_IGNORES   kernel, copy or host: whose waits for an event are to do nothing;
//                      or lock, to refuse to page-lock memory
//   STAND_IN_BYTES     the size of its memory
//   STAND_IN_LOG       a file that gets the name of each operator that reaches the device
#pragma once

#include <cstdlib>
#include <functional>
#include <string_view>

namespace stand_in {

inline std::string_view setting(const char* name) {
  const char* value = std::getenv(name);
  return value ? value : "";
}

// These two are about the thread's current stream.
void enqueue(std::function<void()> work);
void finishQueued();

bool isPageLocked(const void* address);

}  // namespace stand_in
