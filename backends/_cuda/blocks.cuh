// Runs a worker of native/ with one block for each problem; blocks.py launches it.
#pragma once

#include "../native/team.h"

namespace mmv {

// A kernel cannot be interrupted; every loop of a worker is bounded.
struct NeverStop {
  __device__ bool operator()() const { return false; }
};

// What each block has to work in, from blocks.py.
struct Workspaces {
  char *global; // null if all fits in shared memory
  Index global_bytes, shared_bytes;
};

// A block takes every gridDim-th problem.
template <class Worker>
__device__ void solve_all(const typename Worker::Task &task, const Workspaces &workspaces) {
  extern __shared__ __align__(16) char shared[];
  char *const global = workspaces.global + blockIdx.x * workspaces.global_bytes;
  Arena arena{global, 0, shared, workspaces.shared_bytes};
  NeverStop stop;
  Worker worker(task, arena, stop);
  assert(arena.used <= workspaces.global_bytes);
  for (Index problem = blockIdx.x; problem < task.batch; problem += gridDim.x)
    worker.solve(problem);
}

} // namespace mmv
