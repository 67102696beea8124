#include "engine/pages.h"

#ifdef _WIN32
#include <windows.h>
#else
#include <sys/mman.h>
#endif

namespace rex {

#ifdef _WIN32
void* mapPages(size_t size) {
  return VirtualAlloc(nullptr, size, MEM_RESERVE | MEM_COMMIT, PAGE_READWRITE);
}
void unmapPages(void* data, size_t) { VirtualFree(data, 0, MEM_RELEASE); }
void discardPages(void* data, size_t size) { DiscardVirtualMemory(data, size); }
#else
void* mapPages(size_t size) {
  void* data = mmap(nullptr, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  if (data == MAP_FAILED) return nullptr;
#ifdef __linux__
  madvise(data, size, MADV_HUGEPAGE);
  // Spawning a process should not have to copy these pages' tables.
  madvise(data, size, MADV_DONTFORK);
#endif
  return data;
}
void unmapPages(void* data, size_t size) { munmap(data, size); }
void discardPages(void* data, size_t size) { madvise(data, size, MADV_DONTNEED); }
#endif

}  // namespace rex
