#pragma once

#include <c10/util/Exception.h>

#include <string>

namespace rex {

// An exception, in a form that can cross threads.
struct Failure {
  // Without libtorch's C++ backtrace.
  std::string message;
  bool isOutOfDeviceMemory = false;
};

inline Failure failureOf(const std::exception& error) {
  const auto* torchError = dynamic_cast<const c10::Error*>(&error);
  const std::string message = torchError ? torchError->msg() : error.what();
  // The allocator has a type for it. The driver and cuBLAS, which allocate too, have only words.
  return {message, dynamic_cast<const c10::OutOfMemoryError*>(&error) != nullptr ||
                       message.find("CUDA error: out of memory") != std::string::npos ||
                       message.find("_STATUS_ALLOC_FAILED") != std::string::npos};
}

}  // namespace rex
