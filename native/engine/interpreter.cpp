#include "engine/interpreter.h"

#include <ATen/autocast_mode.h>
#include <c10/core/InferenceMode.h>
#include <c10/core/StreamGuard.h>
#include <c10/util/overloaded.h>

#include "engine/operators.h"

namespace rex {
namespace {

c10::IValue fitted(const c10::IValue& value, c10::TypeKind wanted) {
  if (value.isScalar() && wanted == c10::TypeKind::TensorType)
    return numberAsTensor(value.toScalar());
  if (value.isInt() && wanted == c10::TypeKind::FloatType) return value.toScalar().toDouble();
  return value;
}

// Turns autocast on for this thread while it lives, if it is given a dtype.
class Autocast {
 public:
  Autocast(c10::DeviceType device, std::optional<c10::ScalarType> dtype)
      : device_(device), isOn_(dtype && device != c10::kMeta) {
    if (!isOn_) return;
    // Its cache goes by address, and the pool puts many weights at one.
    at::autocast::set_autocast_cache_enabled(false);
    at::autocast::set_autocast_dtype(device_, *dtype);
    at::autocast::set_autocast_enabled(device_, true);
  }
  ~Autocast() {
    if (isOn_) at::autocast::set_autocast_enabled(device_, false);
  }
  Autocast(const Autocast&) = delete;
  Autocast& operator=(const Autocast&) = delete;

 private:
  c10::DeviceType device_;
  bool isOn_;
};

template <typename Action>
std::optional<Failure> attempt(Action action) {
  try {
    action();
    return std::nullopt;
  } catch (const std::exception& error) {
    return failureOf(error);
  } catch (...) {
    return Failure{"an operator failed without saying why"};
  }
}

}  // namespace

Interpreter::Interpreter(std::shared_ptr<const HostPool> host, std::unique_ptr<DevicePool> device,
                         size_t scratchBytes, BlockKernels blockKernels)
    : host_(std::move(host)),
      device_(std::move(device)),
      scratchBytes_(scratchBytes),
      blockKernels_(blockKernels) {
  TORCH_CHECK(scratchBytes <= workspace().size, "the scratch area is larger than the pool");
}

JobResult Interpreter::run(const Job& job) noexcept {
  JobResult result;
  result.failure = attempt([&] { runCalls(job, result); });
  if (running_ && result.failure) {
    result.failure->message.insert(0, running_->op.schema().name() + ": ");
  }
  running_ = nullptr;
  // After a failure too: the host's pool is reused as soon as this returns.
  if (device_) {
    const std::optional<Failure> failure = attempt([&] { device_->awaitCopies(); });
    if (!result.failure) result.failure = failure;
  }
  if (result.failure) job.frame->cancel();
  stack_.clear();
  result.memory = job.frame->memory();
  return result;
}

void Interpreter::runCalls(const Job& job, JobResult& result) {
  Frame& frame = *job.frame;
  const c10::InferenceMode noAutograd;
  c10::OptionalStreamGuard stream;
  if (device_) stream.reset_stream(device_->computeStream());
  const auto checkWanted = [&] { TORCH_CHECK(!frame.cancelled(), "the frame was cancelled"); };
  checkWanted();
  for (const Transfer& transfer : job.transfers) {
    TORCH_CHECK(device_, "there is no device to transfer to");
    device_->keep(transfer);
  }
  for (const auto& [index, value] : job.inputs) {
    frame.set(index, value.isTensor() ? value.toTensor().to(workspace().device) : value);
  }
  unreadViews_ = job.views;
  for (size_t position = job.begin; position < job.end; ++position) {
    checkWanted();
    running_ = &frame.program().calls.at(position);
    runCall(*running_, frame);
    running_ = nullptr;
  }
  for (const Register index : job.outputs) {
    result.outputs.push_back(onHost(frame.get(index).toTensor()));
  }
}

void Interpreter::runCall(const Call& call, Frame& frame) {
  stack_.clear();
  viewsUsed_ = 0;
  scratchUsed_ = 0;
  for (const Operand& operand : call.operands) stack_.push_back(evaluate(operand, frame));
  unreadViews_ = unreadViews_.subspan(viewsUsed_);
  if (call.guard) call.guard({call.op.schema(), stack_});
  {
    const Autocast autocast(workspace().device.type(), call.autocast);
    call.op.callBoxed(stack_);
  }
  storeResults(call, frame);
  if (device_) device_->endCall();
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
                        return c10::IValue(workspace().tensor(viewOfBytes(0, scratchBytes_)));
                      },
                      [&](const ListOperand& source) {
                        c10::impl::GenericList list(source.itemType);
                        for (const Operand& item : source.items)
                          list.push_back(evaluate(item, frame));
                        return c10::IValue(std::move(list));
                      }),
      operand.source);
}

at::Tensor Interpreter::reach(const PoolView& view, bool staysPut) {
  if (device_ && view.offset >= kDevicePool) {
    return device_->pool().tensor({view.offset - kDevicePool, view.dtype, view.shape});
  }
  return device_ && !staysPut ? device_->upload(view) : host_->tensor(view);
}

at::Tensor Interpreter::loadWeight(const WeightOperand& weight) {
  TORCH_CHECK(weight.index < unreadViews_.size(),
              "the job has fewer views than its calls have weights");
  const PoolView& view = unreadViews_[weight.index];
  at::Tensor stored = reach(view, weight.staysPut);
  if (view.blockFormat) stored = markPacked(stored, {*view.blockFormat, blockKernels_});
  viewsUsed_ = std::max(viewsUsed_, weight.index + 1);

  const c10::ScalarType wanted = weight.dtype.value_or(view.blockFormat ? c10::kFloat : view.dtype);
  // Blocks stay as they are for the kernels that ask for no dtype, which understand them.
  if (view.blockFormat ? !weight.dtype : wanted == view.dtype) return stored;

  // A converted weight is still a weight, so it stays inside the pool.
  const size_t offset = scratchUsed_;
  const std::vector<int64_t> shape = unpackedShape(stored);
  const size_t size = byteSize(wanted, shape);
  TORCH_CHECK(offset + size <= scratchBytes_, "the scratch area cannot hold a converted weight");
  scratchUsed_ += aligned(size);
  const at::Tensor converted = workspace().tensor({offset, wanted, shape});
  unpackInto(converted, stored);
  return converted;
}

void Interpreter::storeResults(const Call& call, Frame& frame) {
  size_t count = 0;
  const auto store = [&](c10::IValue value) {
    TORCH_CHECK(count < call.results.size(), "more results than the call expects");
    // The pool's bytes are reused once the job ends, so no register may point into them.
    if (value.isTensor() &&
        (host_->backs(value.toTensor()) || workspace().backs(value.toTensor()))) {
      value = value.toTensor().clone();
    }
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
