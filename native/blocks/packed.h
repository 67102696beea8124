// ATen has no dtype for quantized blocks. They travel as a tensor of bytes whose storage says what
// they are, so that any rows of it say so too.
#pragma once

#include <ATen/core/Tensor.h>

#include <optional>
#include <string_view>
#include <vector>

namespace rex {

// What computes with quantized weights on the CPU. Other devices always use ATen's operators.
enum class BlockKernels { kFastest, kPortable, kAten };

// The place of a format in kBlockFormats.
std::optional<int> blockFormatNamed(std::string_view name);

// `shape` with its last dimension in bytes. Throws unless that is a whole number of blocks.
std::vector<int64_t> packedShape(int format, std::vector<int64_t> shape);

struct Packing {
  int format;
  BlockKernels kernels;
};

// A tensor over the same memory, which it does not own, marked as blocks.
at::Tensor markPacked(const at::Tensor& bytes, Packing packing);

// Null for an ordinary tensor.
const Packing* packingOf(const at::Tensor& tensor);

// The shape of the numbers that a tensor stands for, packed or not.
std::vector<int64_t> unpackedShape(const at::Tensor& tensor);

// Copies those numbers into a dense tensor of that shape.
void unpackInto(const at::Tensor& target, const at::Tensor& tensor);

// Those numbers, on a device and in a dtype. An ordinary tensor is copied only if it has to be.
at::Tensor unpacked(const at::Tensor& tensor, c10::Device device, c10::ScalarType dtype);

}  // namespace rex
