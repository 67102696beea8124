#pragma once

#include <memory>

#include "blocks/packed.h"
#include "engine/job.h"

namespace rex {

// Runs jobs through libtorch's boxed dispatcher, on any device.
class Interpreter {
 public:
  // The first `scratchBytes` of the pool are the interpreter's, for converted weights.
  Interpreter(std::shared_ptr<const HostPool> pool, size_t scratchBytes, c10::Device device,
              BlockKernels blockKernels);

  // A failure comes back in the result and cancels the frame, whose registers are then in doubt.
  JobResult run(const Job& job) noexcept;

 private:
  void runCall(const Call& call, Frame& frame);
  c10::IValue evaluate(const Operand& operand, const Frame& frame);
  at::Tensor loadWeight(const WeightOperand& weight);
  void storeResults(const Call& call, Frame& frame);

  std::shared_ptr<const HostPool> pool_;
  size_t scratchBytes_;
  c10::Device device_;
  BlockKernels blockKernels_;

  std::span<const PoolView> unreadViews_;
  // What the present call has taken of the views and the scratch area.
  size_t viewsUsed_ = 0;
  size_t scratchUsed_ = 0;
  torch::jit::Stack stack_;
};

// An exception's text, without libtorch's C++ backtrace.
std::string describe(const std::exception& error);

}  // namespace rex
