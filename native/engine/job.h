#pragma once

#include <memory>
#include <optional>
#include <utility>
#include <vector>

#include "device/device_pool.h"
#include "engine/failure.h"
#include "engine/frame.h"

namespace rex {

// Makes `transfers`, sets `inputs`, runs calls [begin, end) of the frame's program, then reads
// `outputs`.
struct Job {
  std::shared_ptr<Frame> frame;
  size_t begin;
  size_t end;
  std::vector<Transfer> transfers;
  std::vector<std::pair<Register, c10::IValue>> inputs;
  // The views of the first call, then those of the second, and so on.
  std::vector<PoolView> views;
  std::vector<Register> outputs;
};

// Once this exists, nothing reads the job's views any more.
struct JobResult {
  std::optional<Failure> failure;
  // Dense and on the host.
  std::vector<at::Tensor> outputs;
  FrameMemory memory;
};

}  // namespace rex
