#include "engine/interpreter.h"

#include <ATen/autocast_mode.h>
#include <ATen/ops/empty.h>
#include <c10/core/InferenceMode.h>
#include <c10/util/overloaded.h>

#include "engine/operators.h"

namespace rex {
namespace {

// Kept equal to ALIGNMENT in lib/residency/tiles.ts, which sizes the scratch area.
constexpr size_t kAlignment = 64;

at::Tensor onHost(const at::Tensor& tensor) {
  // A meta tensor has a shape but no data; zeros stand in, so that a whole pass can be rehearsed.
  if (tensor.is_meta()) return at::empty(tensor.sizes(), tensor.scalar_type()).zero_();
  return tensor.cpu().contiguous();
}

c10::IValue fitted(const c10::IValue& value, c10::TypeKind wanted) {
  if (value.isScalar() && wanted == c10::TypeKind::TensorType)
    return numberAsTensor(value.toScalar());
  if (value.isInt() && wanted == c10::TypeKind::FloatType) return value.toScalar().toDouble();
  return value;
}

// Turns CPU autocast on for this thread while it lives, if it is given a dtype.
class Autocast {
 public:
  explicit Autocast(std::optional<c10::ScalarType> dtype) : isOn_(dtype) {
    if (!isOn_) return;
    // Its cache goes by address, and the pool puts many weights at one.
    at::autocast::set_autocast_cache_enabled(false);
    at::autocast::set_autocast_dtype(at::kCPU, *dtype);
    at::autocast::set_autocast_enabled(at::kCPU, true);
  }
  ~Autocast() {
    if (isOn_) at::autocast::set_autocast_enabled(at::kCPU, false);
  }
  Autocast(const Autocast&) = delete;
  Autocast& operator=(const Autocast&) = delete;

 private:
  bool isOn_;
};

}  // namespace

std::string describe(const std::exception& error) {
  const auto* torchError = dynamic_cast<const c10::Error*>(&error);
  return torchError ? torchError->msg() : error.what();
}

Interpreter::Interpreter(std::shared_ptr<const HostPool> pool, size_t scratchBytes,
                         c10::Device device, BlockKernels blockKernels)
    : pool_(std::move(pool)),
      scratchBytes_(scratchBytes),
      device_(device),
      blockKernels_(blockKernels) {
  TORCH_CHECK(scratchBytes <= pool_->bytes().size(), "the scratch area is larger than the pool");
  at::empty({1}, at::TensorOptions(device));  // Throws if libtorch cannot use the device.
}

JobResult Interpreter::run(const Job& job) noexcept {
  Frame& frame = *job.frame;
  JobResult result;
  const Call* current = nullptr;
  try {
    const c10::InferenceMode noAutograd;
    const auto checkWanted = [&] { TORCH_CHECK(!frame.cancelled(), "the frame was cancelled"); };
    checkWanted();
    unreadViews_ = job.views;
    for (const auto& [index, value] : job.inputs) {
      frame.set(index, value.isTensor() ? c10::IValue(value.toTensor().to(device_)) : value);
    }
    for (size_t position = job.begin; position < job.end; ++position) {
      checkWanted();
      current = &frame.program().calls.at(position);
      runCall(*current, frame);
      current = nullptr;
    }
    for (const Register index : job.outputs) {
      result.outputs.push_back(onHost(frame.get(index).toTensor()));
    }
  } catch (const std::exception& error) {
    result.error = (current ? current->op.schema().name() + ": " : "") + describe(error);
  } catch (...) {
    result.error = "an operator failed without saying why";
  }
  if (result.error) frame.cancel();
  stack_.clear();
  result.memory = frame.memory();
  return result;
}

void Interpreter::runCall(const Call& call, Frame& frame) {
  stack_.clear();
  viewsUsed_ = 0;
  scratchUsed_ = 0;
  for (const Operand& operand : call.operands) stack_.push_back(evaluate(operand, frame));
  unreadViews_ = unreadViews_.subspan(viewsUsed_);
  {
    const Autocast autocast(call.autocast);
    call.op.callBoxed(stack_);
  }
  storeResults(call, frame);
  for (const Register index : call.releases) frame.set(index, {});
}

c10::IValue Interpreter::evaluate(const Operand& operand, const Frame& frame) {
  return std::visit(
      c10::overloaded([](const c10::IValue& constant) { return constant; },
                      [&](const RegisterOperand& source) {
                        return fitted(frame.get(source.index), source.wanted);
                      },
                      [&](const WeightOperand& weight) { return c10::IValue(loadWeight(weight)); },
                      [&](const ScratchOperand&) {
                        return c10::IValue(
                            pool_->tensor({0, c10::kByte, {static_cast<int64_t>(scratchBytes_)}}));
                      },
                      [&](const ListOperand& source) {
                        c10::impl::GenericList list(source.itemType);
                        for (const Operand& item : source.items)
                          list.push_back(evaluate(item, frame));
                        return c10::IValue(std::move(list));
                      }),
      operand.source);
}

at::Tensor Interpreter::loadWeight(const WeightOperand& weight) {
  TORCH_CHECK(weight.index < unreadViews_.size(),
              "the job has fewer views than its calls have weights");
  const PoolView& view = unreadViews_[weight.index];
  at::Tensor stored = pool_->tensor(view);
  if (view.blockFormat) stored = markPacked(stored, {*view.blockFormat, blockKernels_});
  viewsUsed_ = std::max(viewsUsed_, weight.index + 1);

  const c10::ScalarType wanted = weight.dtype.value_or(view.blockFormat ? c10::kFloat : view.dtype);
  if (!device_.is_cpu()) return unpacked(stored, device_, wanted);
  // Blocks stay as they are for the kernels that ask for no dtype, which understand them.
  if (view.blockFormat ? !weight.dtype : wanted == view.dtype) return stored;

  // A converted weight is still a weight, so it stays inside the pool.
  const size_t offset = scratchUsed_;
  const std::vector<int64_t> shape = unpackedShape(stored);
  const size_t size = byteSize(wanted, shape);
  TORCH_CHECK(offset + size <= scratchBytes_, "the scratch area cannot hold a converted weight");
  scratchUsed_ += (size + kAlignment - 1) / kAlignment * kAlignment;
  const at::Tensor converted = pool_->tensor({offset, wanted, shape});
  unpackInto(converted, stored);
  return converted;
}

void Interpreter::storeResults(const Call& call, Frame& frame) {
  size_t count = 0;
  const auto store = [&](c10::IValue value) {
    TORCH_CHECK(count < call.results.size(), "more results than the call expects");
    // The pool's bytes are reused once the job ends, so no register may point into them.
    if (value.isTensor() && pool_->backs(value.toTensor())) value = value.toTensor().clone();
    frame.set(call.results[count++], std::move(value));
  };
  for (c10::IValue& value : stack_) {
    if (value.isTensorList()) {
      for (const c10::IValue& item : value.toListRef()) store(item);
    } else {
      store(std::move(value));
    }
  }
  TORCH_CHECK(count == call.results.size(), "fewer results than the call expects");
}

}  // namespace rex
