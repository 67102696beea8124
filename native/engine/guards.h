// The checks that some of ATen's kernels leave out, and crash for want of.
#pragma once

#include <ATen/core/function_schema.h>
#include <ATen/core/stack.h>

namespace rex {

// A call's arguments, by their names in its schema. One that it does not have is None.
class Arguments {
 public:
  Arguments(const c10::FunctionSchema& schema, const torch::jit::Stack& stack)
      : schema_(schema), stack_(stack) {}

  const torch::jit::Stack& all() const { return stack_; }
  c10::IValue operator[](std::string_view name) const;
  // Undefined for None. A number becomes a tensor.
  at::Tensor tensor(std::string_view name) const;

 private:
  const c10::FunctionSchema& schema_;
  const torch::jit::Stack& stack_;
};

// Throws if the call is not safe to make.
using Guard = void (*)(const Arguments&);

// Null for an operator that needs none.
Guard guardFor(std::string_view name);

}  // namespace rex
