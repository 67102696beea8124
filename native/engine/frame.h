#pragma once

#include <atomic>
#include <memory>
#include <unordered_map>
#include <vector>

#include "engine/program.h"

namespace rex {

// What a frame holds outside the pool.
struct FrameMemory {
  size_t stateBytes = 0;
  size_t activationBytes = 0;
  size_t peakActivationBytes = 0;
};

// One sequence's registers. Only cancel() may be called off the executor's thread.
class Frame {
 public:
  explicit Frame(std::shared_ptr<const Program> program);

  const Program& program() const { return *program_; }
  const FrameMemory& memory() const { return memory_; }

  const c10::IValue& get(Register index) const { return registers_.at(index).value; }
  void set(Register index, c10::IValue value);

  void cancel() { cancelled_ = true; }
  bool cancelled() const { return cancelled_; }

 private:
  struct Slot {
    c10::IValue value;
    const c10::StorageImpl* storage = nullptr;
  };

  // Views share a storage, which is counted once, as whatever first held it.
  struct StorageUse {
    size_t holders;
    size_t bytes;
    bool isState;
  };

  const c10::StorageImpl* hold(const c10::IValue& value, bool isState);
  void letGo(const c10::StorageImpl* storage);

  std::shared_ptr<const Program> program_;
  std::vector<Slot> registers_;
  std::unordered_map<const c10::StorageImpl*, StorageUse> storages_;
  FrameMemory memory_;
  std::atomic<bool> cancelled_ = false;
};

}  // namespace rex
