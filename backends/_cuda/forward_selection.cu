// Forward selection of single rows in one channel, with two barriers for each row.
#include "blocks.cuh"
#include "forward_rule.cuh"
#include "forward_table.cuh"

namespace mmv {

constexpr int kForwardThreads = 512; // each may then have 128 registers

template <class Scalar, class Table> class ForwardSelection {
public:
  using Task = SelectionTask<Scalar>;

  __device__ ForwardSelection(const Task &task, Arena &arena, NeverStop &)
      : task_(task.search), is_final_(task.is_final),
        table_(task_.columns, at_least(task_.width, task_.start_width), arena) {}

  __device__ void solve(Index problem) {
    table_.reset(problem, task_.correlations + problem * task_.columns.signals * task_.columns.n);
    if (threadIdx.x == 0)
      rule().begin(task_, problem);
    // The loop has one addition for the given rows and the best ones, so that it is compiled once.
    for (int slot = 0;; ++slot) {
      const bool is_given = slot < task_.start_width;
      const Largest<RealOf<Scalar>> best = table_.best_addition();
      const int column = is_given ? task_.starts.of(problem)[slot] : at_least<int>(best.place, 0);
      const double saving = table_.share_pivot(at_least(column, 0));
      if (column >= 0 && Table::holds(column))
        decide(problem, column, is_given, best.value, saving);
      __syncthreads();
      if (!is_given && rule().may_be_end && is_final_)
        measure_margins();
      if (!is_given && !rule().adds)
        break;
      if (column >= 0)
        table_.add(column, slot >= task_.fixed);
      if (rule().misses == 0)
        table_.keep_all();
    }
    hand_out(problem);
    __syncthreads();
  }

private:
  const StepwiseTask<Scalar> &task_;
  bool *const is_final_;
  Table table_;

  __device__ static ForwardRule<Scalar> &rule() {
    __shared__ ForwardRule<Scalar> shared;
    return shared;
  }

  __device__ void decide(Index problem, int column, bool is_given, double gain, double saving) {
    if (is_given)
      rule().take_given();
    else
      rule().judge(gain);
    if (!rule().adds)
      return;
    if (rule().count < task_.width)
      task_.groups[problem * task_.width + rule().count] = column;
    rule().note_addition(saving);
  }

  __device__ void measure_margins() {
    const double weakest = table_.least_loss();
    __syncthreads();
    const double threat = table_.largest_threat();
    if (threadIdx.x == 0) {
      rule().weakest = weakest;
      rule().threat = threat;
    }
    __syncthreads();
  }

  __device__ void hand_out(Index problem) const {
    for (int slot = rule().kept + threadIdx.x; slot < task_.width; slot += blockDim.x)
      task_.groups[problem * task_.width + slot] = -1;
    const bool has_looked_ahead = is_final_ && rule().count > rule().kept;
    const double loss_on_trial = has_looked_ahead ? table_.largest_loss_on_trial() : 0;
    if (threadIdx.x > 0)
      return;
    task_.count[problem] = at_most<Index>(rule().kept, task_.width);
    task_.misfit[problem] = rule().kept_misfit;
    task_.gain[problem] = rule().kept_gain;
    if (is_final_)
      is_final_[problem] = rule().is_final(task_, loss_on_trial);
  }
};

} // namespace mmv

template <class Scalar, int kColumns, int kSignals, int kRows>
__global__ void __launch_bounds__(mmv::kForwardThreads, 1)
    forward_selection(mmv::SelectionTask<Scalar> task, mmv::Workspaces workspaces) {
  using Table = mmv::ForwardTable<Scalar, kColumns, kSignals, kRows>;
  mmv::solve_all<mmv::ForwardSelection<Scalar, Table>>(task, workspaces);
}
