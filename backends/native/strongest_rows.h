// A problem's signals with all but the strongest groups of rows zeroed, in one trip to memory.
// mmv_gpu/_core/projection.py defines it.
#pragma once

#include <cstdint>
#include <cstring>
#include <type_traits>

#include "task.h"

namespace mmv {

template <class Scalar> struct StrongestRowsTask {
  Index batch;
  const Scalar *signals;
  Scalar *kept;
  bool *mask;
  Index columns;
  Index n;
  Index size;
  Index count;
};

template <class Scalar, class Stop> class StrongestRows {
  using Real = RealOf<Scalar>;

public:
  using Task = StrongestRowsTask<Scalar>;

  StrongestRows(const Task &task, Arena &arena, Stop &)
      : task_(task), groups_(task.n / task.size), scores_(arena.take<Real>(task.n)),
        factors_(arena.take<Real>(task.n)) {}

  void solve(Index problem) {
    const Index n = task_.n;
    const Scalar *signals = task_.signals + problem * task_.columns * n;
    score(signals);
    choose();
    Scalar *kept = task_.kept + problem * task_.columns * n;
    const Real *factors = factors_;
    for (Index j = 0; j < task_.columns; ++j)
      each(n, [=](Index t) { store(kept[j * n + t], signals[j * n + t] * factors[t]); });
    each(n, [=, mask = task_.mask + problem * n](Index t) { mask[t] = factors[t] > 0; });
  }

private:
  const Task &task_;
  const Index groups_;
  Real *const scores_;  // of the groups
  Real *const factors_; // of the rows: 1 if kept, and else 0

  void score(const Scalar *signals) {
    Real *scores = scores_;
    sum_down(scores, signals, task_.n, task_.columns, task_.n, [](Scalar x) { return abs2(x); });
    if (task_.size > 1)
      for (Index g = 0; g < groups_; ++g)
        scores[g] = total<Real>(task_.size, [=](Index r) { return scores[g * task_.size + r]; });
    each(groups_, [=](Index g) { scores[g] = at_least(scores[g], Real(0)); }); // NaN comes last
  }

  void choose() {
    const Real *scores = scores_;
    Real *factors = factors_;
    const Real cut = find_cut();
    each(groups_, [=](Index g) { factors[g] = scores[g] >= cut ? 1 : 0; });
    Index surplus = reaching(cut) - task_.count; // of scores that tie: the earliest stay
    for (Index g = groups_ - 1; surplus > 0; --g)
      if (scores[g] == cut) {
        factors[g] = 0;
        --surplus;
      }
    if (task_.size > 1)
      for (Index t = task_.n - 1; t > 0; --t)
        factors[t] = factors[t / task_.size];
  }

  // A value that `count` scores reach; where scores tie, the largest that at least so many do.
  // Floats that are not negative are in the order of their bits, so this settles one bit a pass.
  Real find_cut() const {
    using Bits = std::conditional_t<sizeof(Real) == 8, std::uint64_t, std::uint32_t>;
    Bits settled = 0;
    Real cut = 0;
    for (Bits bit = Bits(1) << (8 * sizeof(Real) - 2); bit > 0; bit /= 2) {
      const Bits trial = settled | bit;
      Real value;
      std::memcpy(&value, &trial, sizeof value);
      const Index reached = reaching(value);
      if (reached >= task_.count) {
        settled = trial;
        cut = value;
      }
      if (reached == task_.count)
        break;
    }
    return cut;
  }

  Index reaching(Real value) const {
    return total<Index>(groups_, [=, scores = scores_](Index g) { return scores[g] >= value; });
  }
};

} // namespace mmv
