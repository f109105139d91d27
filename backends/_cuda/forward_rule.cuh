// When forward selection stops, and which of its rows it keeps, as in mmv_gpu/_core/forward.py.
#pragma once

#include "selection_task.cuh"

namespace mmv {

// It lies in shared memory and one thread at a time works on it, as its numbers are doubles.
template <class Scalar> struct ForwardRule {
  const double *prices; // null where rows are free
  double noise, target_misfit, misfit;
  int max_count, lookahead;
  int count, misses; // the rows added, and the worthless ones that they end with

  // The fit to hand back: the rows up to the last worthwhile one.
  int kept;
  double kept_misfit, kept_gain;
  // Two rows may be worth more than each alone. Each must then have a loss above this.
  double price_of_a_pair;
  double weakest, threat; // as ForwardTable has them

  bool adds;       // the last row that was judged
  bool may_be_end; // whether the fit before that row is the one kept so far

  __device__ void begin(const StepwiseTask<Scalar> &task, Index problem) {
    prices = task.prices ? task.prices + *task.kind.of(problem) * task.price_width : nullptr;
    noise = *task.noise.of(problem);
    misfit = task.start_misfit[problem];
    target_misfit = at_least(task.resolution * misfit, task.target_misfit);
    max_count = *task.max_count.of(problem);
    lookahead = *task.lookahead.of(problem);
    count = misses = kept = 0;
  }

  __device__ void take_given() {
    adds = true;
    kept = count + 1;
  }

  __device__ void judge(double gain) {
    const bool is_worth_having = gain > price(count, misfit);
    misses = is_worth_having ? 0 : misses + 1;
    if (misses == 1 || misses == 2)
      price_of_a_pair = price(count, misfit);
    adds = count < max_count && misfit > target_misfit && gain > 0 && misses <= lookahead;
    may_be_end = count == kept && !(adds && is_worth_having);
    if (may_be_end) {
      kept_misfit = misfit;
      kept_gain = gain;
    }
    if (adds && is_worth_having)
      kept = count + 1;
  }

  __device__ void note_addition(double saving) {
    misfit -= saving;
    ++count;
  }

  // Whether native/moves.h would give back just the rows that were taken to look ahead, of which
  // none has a loss above `loss_on_trial`, and would then neither drop, add nor swap a row.
  __device__ bool is_final(const StepwiseTask<Scalar> &task, double loss_on_trial) const {
    if (count > kept && loss_on_trial > price_of_a_pair)
      return false;
    if (kept <= task.fixed)
      return true;
    const double without = kept_misfit + weakest;
    const bool is_needed = without > target_misfit && weakest > price(kept - 1, without);
    return is_needed && weakest > task.clear_gap * kept_gain && weakest > threat;
  }

private:
  // Of a further row beside so many, which leave this misfit.
  __device__ double price(int rows, double left) const {
    if (rows >= max_count)
      return infinity();
    return prices ? prices[rows] * (noise > 0 ? noise : left) : 0;
  }
};

} // namespace mmv
