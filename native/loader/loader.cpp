// The addon that node-gyp-build finds. Node cannot open a library that is not an addon, and
// libtorch's place is known only at run time, so this one opens it on the engine's behalf.
#include <napi.h>

#include "loader/library.h"

namespace {

void openLibrary(const Napi::CallbackInfo& info) {
  if (!info[0].IsString()) throw Napi::TypeError::New(info.Env(), "expected a library's path");
  try {
    const rex::SharedLibrary library(info[0].As<Napi::String>());
  } catch (const std::runtime_error& error) {
    throw Napi::Error::New(info.Env(), error.what());
  }
}

Napi::Object initialise(Napi::Env env, Napi::Object exports) {
  exports["libtorchVersion"] = REX_LIBTORCH_VERSION;
  exports["openLibrary"] = Napi::Function::New<openLibrary>(env);
  return exports;
}

}  // namespace

NODE_API_MODULE(rex, initialise)
