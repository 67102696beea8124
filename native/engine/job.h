#pragma once

#include <memory>
#include <optional>
#include <string>
#include <utility>
#include <vector>

#include "engine/frame.h"
#include "engine/host_pool.h"

namespace rex {

// Sets `inputs`, runs calls [begin, end) of the frame's program, then reads `outputs`.
struct Job {
  std::shared_ptr<Frame> frame;
  size_t begin;
  size_t end;
  std::vector<std::pair<Register, c10::IValue>> inputs;
  // The views of the first call, then those of the second, and so on.
  std::vector<PoolView> views;
  std::vector<Register> outputs;
};

// Once this exists, nothing reads the job's views any more.
struct JobResult {
  std::optional<std::string> error;
  // Dense and on the host.
  std::vector<at::Tensor> outputs;
  FrameMemory memory;
};

}  // namespace rex
