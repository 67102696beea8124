// The addon that node-gyp-build finds. Node cannot open a library that is not an addon, and
// libtorch's place is known only at run time, so this one opens it on the engine's behalf.
#include <napi.h>

#include <string>

#ifdef _WIN32
#include <windows.h>
#else
#include <dlfcn.h>
#endif

namespace {

// The library is never closed: libtorch keeps threads and registries until the process ends.
void openLibrary(const Napi::CallbackInfo& info) {
  if (!info[0].IsString()) throw Napi::TypeError::New(info.Env(), "expected a library's path");
  const auto path = info[0].As<Napi::String>();
#ifdef _WIN32
  const std::u16string wide = path.Utf16Value();
  if (!LoadLibraryExW(reinterpret_cast<const wchar_t*>(wide.c_str()), nullptr,
                      LOAD_WITH_ALTERED_SEARCH_PATH)) {
    throw Napi::Error::New(info.Env(), "Windows error " + std::to_string(GetLastError()));
  }
#else
  if (!dlopen(path.Utf8Value().c_str(), RTLD_LAZY | RTLD_LOCAL)) {
    throw Napi::Error::New(info.Env(), dlerror());
  }
#endif
}

Napi::Object initialise(Napi::Env env, Napi::Object exports) {
  exports["libtorchVersion"] = REX_LIBTORCH_VERSION;
  exports["openLibrary"] = Napi::Function::New<openLibrary>(env);
  return exports;
}

}  // namespace

NODE_API_MODULE(rex, initialise)
