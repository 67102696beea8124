#pragma once

#include <stdexcept>
#include <string>

#ifdef _WIN32
#include <windows.h>

#include <filesystem>
#else
#include <dlfcn.h>
#endif

namespace rex {

// A shared library. It is never closed: libtorch keeps threads and registries until the process
// ends.
class SharedLibrary {
 public:
#ifdef _WIN32
  explicit SharedLibrary(const std::string& name) {
    const std::filesystem::path path(std::u8string(name.begin(), name.end()));
    handle_ = LoadLibraryExW(path.c_str(), nullptr,
                             path.is_absolute() ? LOAD_WITH_ALTERED_SEARCH_PATH : 0);
    if (!handle_) throw std::runtime_error("Windows error " + std::to_string(GetLastError()));
  }

  // Null if there is none.
  template <typename Signature>
  Signature* function(const char* name) const {
    return reinterpret_cast<Signature*>(GetProcAddress(handle_, name));
  }

 private:
  HMODULE handle_;
#else
  explicit SharedLibrary(const std::string& name)
      : handle_(dlopen(name.c_str(), RTLD_LAZY | RTLD_LOCAL)) {
    if (!handle_) throw std::runtime_error(dlerror());
  }

  // Null if there is none, here or in the libraries that this one needs.
  template <typename Signature>
  Signature* function(const char* name) const {
    return reinterpret_cast<Signature*>(dlsym(handle_, name));
  }

 private:
  void* handle_;
#endif
};

}  // namespace rex
