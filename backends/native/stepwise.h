// The exchange's rules, for one problem. mmv_gpu/_core/stepwise.py defines them.
#pragma once

#include "tableau.h"

namespace mmv {

// Every field is eight bytes long; _tasks.py packs them in this order.
struct StepwiseTask {
  Index batch;
  Columns columns;
  const void *coefficients, *residual, *correlations;
  const Index *start, *most, *kind, *lookahead;
  const double *factor, *start_misfit, *prices, *noise, *enough;
  Index *groups;
  double *misfit, *gain;
  Index start_width, price_width, width, counts; // `counts` is the length of a path's axis
  Index fixed, rounds, swaps, path;
  double least_gain, penalty;
};

constexpr double kGap = 4;

// `stop()` is called once a move, and ends the work by returning true.
template <class Scalar, class Stop> class Stepwise {
public:
  using Task = StepwiseTask;

  SHARED_CODE Stepwise(const Task &task, Arena &arena, Stop &stop)
      : task_(task), tableau_(task.columns, arena), stop_(stop) {}

  SHARED_CODE void solve(Index problem) {
    problem_ = problem, most_ = task_.most[problem], enough_ = task_.enough[problem];
    begin();
    if (task_.path)
      return follow_path();
    for (Index round = 0; round < task_.rounds; ++round) {
      select_forward();
      eliminate_backward();
      if (!swap_to_a_minimum())
        break;
    }
    record(problem);
    const double gain = tableau_.best_addition().value;
    each(1, [&](Index) { task_.gain[problem] = gain; });
  }

  SHARED_CODE Tableau<Scalar> &tableau() { return tableau_; }

private:
  const Task &task_;
  Tableau<Scalar> tableau_;
  Stop &stop_;
  Index problem_ = 0, most_ = 0;
  double enough_ = 0;

  SHARED_CODE void begin() {
    const Columns &columns = task_.columns;
    const Index first = problem_ * columns.channels * columns.signals;
    const Index *start = task_.start + problem_ * task_.start_width;
    const Index stride = task_.start_width * columns.size;
    const Scalar *coefficients = static_cast<const Scalar *>(task_.coefficients);
    const Scalar *correlations = static_cast<const Scalar *>(task_.correlations);
    tableau_.reset(
        problem_, static_cast<const InDouble<Scalar> *>(task_.residual) + first * columns.m,
        task_.factor[problem_], correlations ? correlations + first * columns.n : nullptr,
        task_.start_misfit[problem_]);
    for (Index slot = 0; slot < task_.start_width && coefficients; ++slot)
      if (start[slot] >= 0)
        tableau_.penalise(start[slot], coefficients + first * stride + slot * columns.size, stride,
                          RealOf<Scalar>(task_.penalty));
    for (Index slot = 0; slot < task_.start_width && !stop_(); ++slot) {
      if (start[slot] < 0)
        continue;
      tableau_.add(start[slot]);
      if (coefficients)
        tableau_.shift(tableau_.count - 1, coefficients + first * stride + slot * columns.size,
                       stride);
    }
  }

  SHARED_CODE bool is_worthwhile(Index count, double gain, double misfit) const {
    const double noise = task_.noise[problem_];
    const double *prices = task_.prices + task_.kind[problem_] * task_.price_width;
    return count < most_ && gain > prices[count] * (noise > 0 ? noise : misfit);
  }

  SHARED_CODE void select_forward() {
    for (Index misses = 0; tableau_.misfit > enough_ && !stop_();) {
      const auto best = tableau_.best_addition();
      misses = is_worthwhile(tableau_.count, best.value, tableau_.misfit) ? 0 : misses + 1;
      if (best.place < 0 || misses > task_.lookahead[problem_])
        return;
      if (tableau_.count == most_ && most_ > task_.fixed && weakest().value > kGap * best.value)
        return;
      tableau_.add(best.place);
    }
  }

  SHARED_CODE Largest<double> weakest() {
    const auto *losses = tableau_.losses(true);
    Index slot = task_.fixed;
    for (Index other = slot + 1; other < tableau_.count; ++other)
      slot = losses[other] < losses[slot] || (losses[other] == losses[slot] &&
                                              tableau_.groups[other] < tableau_.groups[slot])
                 ? other
                 : slot;
    return {losses[slot], slot};
  }

  SHARED_CODE void eliminate_backward() {
    while (tableau_.count > task_.fixed && !stop_()) {
      const auto loss = weakest();
      const double without = tableau_.misfit + loss.value;
      if (without > enough_ && is_worthwhile(tableau_.count - 1, loss.value, without))
        return;
      tableau_.drop(loss.place);
    }
  }

  SHARED_ONCE bool swap_to_a_minimum() {
    Index done = 0;
    for (; done < task_.swaps && tableau_.misfit > enough_ && !stop_(); ++done) {
      const Swap best = tableau_.best_swap(task_.fixed);
      if (!(best.gain > task_.least_gain * tableau_.misfit))
        break;
      tableau_.add(best.group);
      tableau_.drop(best.slot);
    }
    return done > 0;
  }

  SHARED_CODE void follow_path() {
    settle();
    while (tableau_.count < most_ && tableau_.misfit > enough_ && !stop_()) {
      const auto best = tableau_.best_addition();
      if (best.place < 0)
        break;
      tableau_.add(best.place);
      settle();
    }
    while (tableau_.count > task_.fixed && !stop_()) {
      tableau_.drop(weakest().place);
      settle();
    }
  }

  SHARED_CODE void settle() {
    swap_to_a_minimum();
    const Index entry = problem_ * task_.counts + tableau_.count;
    if (tableau_.misfit < task_.misfit[entry])
      record(entry);
  }

  SHARED_CODE void record(Index entry) {
    Index *groups = task_.groups + entry * task_.width;
    each(task_.width,
         [&](Index slot) { groups[slot] = slot < tableau_.count ? tableau_.groups[slot] : -1; });
    each(1, [&](Index) { task_.misfit[entry] = tableau_.misfit; });
  }
};

} // namespace mmv
