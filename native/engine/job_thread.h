#pragma once

#include <condition_variable>
#include <deque>
#include <functional>
#include <mutex>
#include <thread>

#include "engine/interpreter.h"

namespace rex {

// Runs jobs in order on a thread of its own, and reports each one from that thread.
class JobThread {
 public:
  JobThread(Interpreter interpreter, std::function<void(JobResult)> report);
  // Waits for every queued job, which is quick once their frames are cancelled.
  ~JobThread();

  void submit(Job job);

 private:
  std::optional<Job> nextJob();

  std::mutex mutex_;
  std::condition_variable changed_;
  std::deque<Job> queue_;
  bool stopping_ = false;
  std::thread thread_;
};

}  // namespace rex
