#include "device/page_lock.h"

#include "loader/library.h"

namespace rex {

PageLock::PageLock(const Pool& pool, const std::string& cudaRuntime) : data_(pool.data) {
  constexpr unsigned kForAllDevices = 1;  // cudaHostRegisterPortable
  const SharedLibrary library(cudaRuntime);
  const auto lock = library.function<int(void*, size_t, unsigned)>("cudaHostRegister");
  const auto unlock = library.function<int(void*)>("cudaHostUnregister");
  const auto forgetError = library.function<int()>("cudaGetLastError");
  if (!lock || !unlock || !forgetError) return;
  if (lock(data_, pool.size, kForAllDevices) == 0) {
    unlock_ = unlock;
  } else {
    forgetError();  // Or libtorch would take it for that of its next kernel.
  }
}

PageLock::~PageLock() {
  if (unlock_) unlock_(data_);
}

}  // namespace rex
