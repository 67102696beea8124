#include <napi.h>

#include "binding/executor.h"
#include "engine/tensor_allocator.h"

namespace {

Napi::Object initialise(Napi::Env env, Napi::Object exports) {
  rex::installTensorAllocator();
  exports["Executor"] = rex::Executor::define(env);
  return exports;
}

}  // namespace

NODE_API_MODULE(rex_engine, initialise)
