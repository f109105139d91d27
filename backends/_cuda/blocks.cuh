// Runs a worker of native/ with one block for each problem; blocks.py launches it.
#pragma once

#include "../native/team.h"

namespace mmv {

// A kernel cannot be interrupted; every loop of a worker is bounded.
struct NeverStop {
  __device__ bool operator()() const { return false; }
};

// A block takes every gridDim-th problem, in its own `bytes` of the `workspaces`, or of shared
// memory if those are null.
template <class Worker>
__device__ void solve_all(const typename Worker::Task &task, char *workspaces, Index bytes) {
  extern __shared__ __align__(16) char shared_bytes[];
  Arena arena{workspaces ? workspaces + blockIdx.x * bytes : shared_bytes, 0};
  NeverStop stop;
  Worker worker(task, arena, stop);
  assert(arena.used <= bytes);
  for (Index problem = blockIdx.x; problem < task.batch; problem += gridDim.x)
    worker.solve(problem);
}

} // namespace mmv
