#pragma once

#include <cstddef>

// Memory straight from the system, which gets it back the moment that it is let go.
namespace rex {

// Null if the system refuses.
void* mapPages(size_t size);
void unmapPages(void* data, size_t size);
// Frees the memory, but leaves its addresses valid.
void discardPages(void* data, size_t size);

}  // namespace rex
