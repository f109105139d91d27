// Non-negative least squares for a block of signals. mmv_gpu/_linalg/nonnegative.py defines it.
#pragma once

#include <algorithm>
#include <cmath>

#include "task.h"

namespace mmv {

template <class Scalar> struct ActiveSetTask {
  Index batch; // blocks of signals, over all systems
  const RealOf<Scalar> *gram;
  Optional<const RealOf<Scalar> *> weights; // none: no sum is prescribed
  const RealOf<Scalar> *descent;
  const RealOf<Scalar> *start;
  const RealOf<Scalar> *slack;
  RealOf<Scalar> *answer;
  RealOf<Scalar> *gains;
  Index signals;
  Index block;
  Index rows;
  Flag is_stationary;
  Index most_steps;
  double rounding;
};

template <class Scalar, class Stop> class ActiveSet {
  using Real = RealOf<Scalar>;

public:
  using Task = ActiveSetTask<Scalar>;

  ActiveSet(const Task &task, Arena &arena, Stop &stop)
      : task_(task), rows_(task.rows), stop_(stop) {
    free_ = arena.take<Index>(rows_);
    lower_ = arena.take<Real>(rows_ * rows_);
    for (Real **vector : {&descent_, &step_, &along_, &pivots_, &scaled_})
      *vector = arena.take<Real>(rows_);
  }

  void solve(Index item) {
    rows_ = task_.rows;
    const Index blocks = (task_.signals + task_.block - 1) / task_.block, system = item / blocks;
    gram_ = task_.gram + system * rows_ * rows_;
    weights_ = task_.weights ? task_.weights + system * rows_ : nullptr;
    heaviest_ = weights_ ? std::max_element(weights_, weights_ + rows_) - weights_ : 0;
    if (weights_ && !(weights_[heaviest_] > 0))
      weights_ = nullptr;
    const Index first = item % blocks * task_.block;
    for (Index j = first; j < std::min(first + task_.block, task_.signals); ++j) {
      if (rows_ > kRowsOfAQuickFit && stop_())
        return;
      fit(system * task_.signals + j);
    }
  }

private:
  static constexpr Index kRowsOfAQuickFit = 32;
  const Task &task_;
  Index rows_; // the task may lower them between calls
  Stop &stop_;
  const Real *gram_ = nullptr, *weights_ = nullptr;
  Index heaviest_ = 0;
  Index *free_, count_ = 0, factored_ = 0; // the free entries, and how many the factor covers
  Real *lower_, *pivots_;                  // L and 1/D of LDLᵀ
  Real *x_ = nullptr, *descent_, *step_, *along_, *scaled_;

  static Real dot(const Real *a, const Real *b, Index length) {
    if (length > 16)
      return total<Real>(length, [=](Index t) { return a[t] * b[t]; });
    Real sum = 0;
    for (Index t = 0; t < length; ++t)
      sum += a[t] * b[t];
    return sum;
  }

  void fit(Index signal) {
    const Real *start = task_.start + signal * rows_;
    const Real *descent = task_.descent + signal * rows_;
    const Real slack = task_.slack[signal];
    x_ = task_.answer + signal * rows_;
    count_ = factored_ = 0;
    bool is_feasible = task_.is_stationary;
    for (Index r = 0; r < rows_; ++r) {
      x_[r] = start[r], descent_[r] = descent[r];
      free_[count_] = r;
      count_ += start[r] != 0;
      is_feasible &= start[r] >= 0;
    }
    if (!is_feasible)
      clip();
    if (weights_ && count_ == 0)
      free_[count_++] = heaviest_, is_feasible = false;

    Index steps = task_.most_steps;
    for (; !is_feasible; --steps) {
      newton_step();
      move(1);
      is_feasible = !clip();
    }
    for (Index r; steps > 0 && (r = most_violated(slack)) >= 0;) {
      free_[count_++] = r;
      do
        newton_step();
      while (!move_within_bounds() && --steps > 0);
      --steps;
    }
    Real gain = 0;
    for (Index r = 0; r < rows_; ++r)
      gain += (x_[r] - start[r]) * (descent[r] + descent_[r]);
    task_.gains[signal] = gain;
  }

  // Fixes at zero the free entries that are not positive. Returns whether there were any.
  bool clip() {
    const Index before = count_;
    count_ = 0;
    for (Index i = 0; i < before; ++i) {
      const Index r = free_[i];
      if (x_[r] > 0) {
        free_[count_++] = r;
        continue;
      }
      factored_ = std::min(factored_, count_);
      if (x_[r] < 0)
        add_rows(
            descent_, rows_, 1, [&](Index) { return x_[r]; },
            [&](Index) { return gram_ + r * rows_; });
      x_[r] = 0;
    }
    return count_ < before;
  }

  Index most_violated(Real slack) const {
    const Real multiplier = weights_ ? dot(x_, descent_, rows_) : 0;
    Index best = -1;
    for (Index r = 0; r < rows_; ++r) {
      const Real excess = weights_ ? descent_[r] - multiplier * weights_[r] : descent_[r];
      const bool is_worse = (x_[r] == 0) & (excess > slack);
      best = is_worse ? r : best, slack = is_worse ? excess : slack;
    }
    return best;
  }

  void extend_factor() {
    const Real unit = weights_ ? 1 / weights_[heaviest_] : 0, rounding = Real(task_.rounding);
    for (Index &i = factored_; i < count_; ++i) {
      const Real *products = gram_ + free_[i] * rows_;
      const auto entry = [&](Index k) {
        const Real plain = products[free_[k]];
        return weights_ ? plain + weights_[free_[i]] * unit * (weights_[free_[k]] * unit) : plain;
      };
      Real *row = lower_ + i * rows_, distance = entry(i) + rounding;
      for (Index k = 0; k < i; ++k) {
        scaled_[k] = entry(k) - dot(lower_ + k * rows_, scaled_, k);
        row[k] = scaled_[k] * pivots_[k];
        distance -= row[k] * scaled_[k];
      }
      pivots_[i] = 1 / at_least(distance, rounding);
    }
  }

  // out = L⁻¹ times the free entries of `vector`.
  void substitute(Real *out, const Real *vector) const {
    for (Index i = 0; i < count_; ++i)
      out[i] = vector[free_[i]] - dot(lower_ + i * rows_, out, i);
  }

  // To the optimum over the free entries, whatever their signs.
  void newton_step() {
    extend_factor();
    substitute(step_, descent_);
    if (weights_) {
      substitute(along_, weights_);
      Real excess = -1, reach = 0;
      for (Index i = 0; i < count_; ++i) {
        excess += weights_[free_[i]] * x_[free_[i]] + along_[i] * pivots_[i] * step_[i];
        reach += along_[i] * pivots_[i] * along_[i];
      }
      for (Index i = 0; i < count_; ++i)
        step_[i] -= excess / reach * along_[i];
    }
    for (Index i = count_; i-- > 0;) {
      Real value = step_[i] * pivots_[i];
      for (Index k = count_ - 1; k > i; --k)
        value -= lower_[k * rows_ + i] * step_[k];
      step_[i] = value;
    }
  }

  void move(Real share) {
    for (Index i = 0; i < count_; ++i)
      x_[free_[i]] += share * step_[i];
    add_rows(
        descent_, rows_, count_, [&](Index i) { return -share * step_[i]; },
        [&](Index i) { return gram_ + free_[i] * rows_; });
  }

  // As far along the step as signs allow. Returns whether that is all the way.
  bool move_within_bounds() {
    Real share = 1;
    Index blocking = -1;
    for (Index i = 0; i < count_; ++i)
      if (x_[free_[i]] + share * step_[i] < 0)
        share = x_[free_[i]] / -step_[i], blocking = free_[i];
    move(share);
    if (blocking >= 0)
      x_[blocking] = 0;
    clip();
    return blocking < 0;
  }
};

} // namespace mmv
