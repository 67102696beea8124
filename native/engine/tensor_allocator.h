#pragma once

namespace rex {

// Has libtorch take its large CPU tensors from the system's pages. In malloc's heap, short-lived
// activations between long-lived KV caches leave holes several times their own size.
void installTensorAllocator();

// Frees the few blocks that are kept for reuse.
void releaseSpareBlocks();

}  // namespace rex
