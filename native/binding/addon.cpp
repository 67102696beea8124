#include <napi.h>

#include "binding/executor.h"

namespace {

Napi::Object initialise(Napi::Env env, Napi::Object exports) {
  exports["Executor"] = rex::Executor::define(env);
  return exports;
}

}  // namespace

NODE_API_MODULE(rex_engine, initialise)
