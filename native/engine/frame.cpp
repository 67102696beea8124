#include "engine/frame.h"

#include <algorithm>

namespace rex {

Frame::Frame(std::shared_ptr<const Program> program)
    : program_(std::move(program)), registers_(program_->registerCount) {}

void Frame::set(Register index, c10::IValue value) {
  Slot& slot = registers_.at(index);
  const c10::StorageImpl* storage = hold(value, index < program_->stateCount);
  letGo(slot.storage);
  slot = {std::move(value), storage};
  memory_.peakActivationBytes = std::max(memory_.peakActivationBytes, memory_.activationBytes);
}

const c10::StorageImpl* Frame::hold(const c10::IValue& value, bool isState) {
  if (!value.isTensor() || !value.toTensor().has_storage()) return nullptr;
  const c10::StorageImpl* storage = value.toTensor().storage().unsafeGetStorageImpl();
  StorageUse& use =
      storages_.try_emplace(storage, StorageUse{0, storage->nbytes(), isState}).first->second;
  if (use.holders++ == 0) (isState ? memory_.stateBytes : memory_.activationBytes) += use.bytes;
  return storage;
}

void Frame::letGo(const c10::StorageImpl* storage) {
  if (!storage) return;
  StorageUse& use = storages_.at(storage);
  if (--use.holders > 0) return;
  (use.isState ? memory_.stateBytes : memory_.activationBytes) -= use.bytes;
  storages_.erase(storage);
}

}  // namespace rex
