#include "engine/job_thread.h"

#include <ATen/Parallel.h>

namespace rex {

JobThread::JobThread(Interpreter interpreter, std::function<void(JobResult)> report)
    : thread_([this, interpreter = std::move(interpreter), report = std::move(report)]() mutable {
        at::init_num_threads();
        while (std::optional<Job> job = nextJob()) {
          JobResult result = interpreter.run(*job);
          job.reset();  // First, so that whoever drops its frame next frees it there and then.
          report(std::move(result));
        }
      }) {}

JobThread::~JobThread() {
  {
    const std::lock_guard lock(mutex_);
    stopping_ = true;
  }
  changed_.notify_one();
  thread_.join();
}

void JobThread::submit(Job job) {
  {
    const std::lock_guard lock(mutex_);
    queue_.push_back(std::move(job));
  }
  changed_.notify_one();
}

std::optional<Job> JobThread::nextJob() {
  std::unique_lock lock(mutex_);
  changed_.wait(lock, [this] { return stopping_ || !queue_.empty(); });
  if (queue_.empty()) return std::nullopt;
  Job job = std::move(queue_.front());
  queue_.pop_front();
  return job;
}

}  // namespace rex
