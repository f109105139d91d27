#include "blocks.cuh"
#include "selection_task.cuh"

namespace mmv {

// The exchange, for the problems that forward selection has not settled.
template <class Scalar> class Exchange {
public:
  using Task = SelectionTask<Scalar>;

  __device__ Exchange(const Task &task, Arena &arena, NeverStop &stop)
      : is_final_(task.is_final), stepwise_(task.search, arena, stop) {}

  __device__ void solve(Index problem) {
    if (!is_final_ || !is_final_[problem])
      stepwise_.solve(problem);
  }

private:
  const bool *const is_final_;
  Stepwise<Scalar, NeverStop> stepwise_;
};

} // namespace mmv

template <class Scalar>
__global__ void __launch_bounds__(mmv::kMostThreads, 2)
    stepwise(mmv::SelectionTask<Scalar> task, mmv::Workspaces workspaces) {
  mmv::solve_all<mmv::Exchange<Scalar>>(task, workspaces);
}
