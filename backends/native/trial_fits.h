// Non-negative fits on subsets of some columns, and what one further column would gain in each.
// mmv_gpu/_linalg/trial_fits.py defines them, and derives the gain.
#pragma once

#include "nonnegative.h"

namespace mmv {

template <class Scalar> struct TrialFitsTask {
  Index batch; // of blocks
  Systems<Scalar> systems;
  const RealOf<Scalar> *start;
  const RealOf<Scalar> *descent;
  const RealOf<Scalar> *slack;
  const bool *is_allowed;
  Index trials;
  Index candidates; // 0 if there are none
  Optional<const RealOf<Scalar> *> correlations;
  Optional<const RealOf<Scalar> *> products;
  Optional<PerProblem<RealOf<Scalar>>> lengths;
  Optional<PerProblem<RealOf<Scalar>>> weights;
  RealOf<Scalar> *falls; // (batch, trials)
  RealOf<Scalar> *gains; // (batch, trials, candidates)
};

template <class Scalar, class Stop> class TrialFits {
  using Real = RealOf<Scalar>;

public:
  using Task = TrialFitsTask<Scalar>;

  TrialFits(const Task &task, Arena &arena, Stop &stop)
      : task_(task), rows_(task.systems.rows), n_(task.candidates), stop_(stop),
        fit_(rows_, rows_, task.systems.rounding, arena), along_(arena.take<Real>(rows_)),
        yielded_(arena.take<Real>(n_ ? rows_ * kStrip : 0)), unchanged_(arena.take<Real>(n_)) {}

  void solve(Index item) {
    const Block<Real> block(task_.systems, item);
    Real *falls = task_.falls + item * task_.trials;
    Real *gains = task_.gains + item * task_.trials * n_;
    clear(falls, task_.trials);
    clear(gains, task_.trials * n_);
    for (Index signal = block.first; signal < block.last && !stop_(); ++signal)
      try_all(block, signal, falls, gains);
  }

private:
  static constexpr Index kStrip = 128; // of candidates, whose table then stays in the cache
  const Task &task_;
  const Index rows_, n_;
  Stop &stop_;
  ActiveSet<Real> fit_;
  Real *const along_, *const yielded_;
  Real *const unchanged_; // the gains of a signal in the trials that leave its fit as it is

  void try_all(const Block<Real> &block, Index signal, Real *falls, Real *gains) {
    const Real *start = task_.start + signal * rows_;
    const Real *descent = task_.descent + signal * rows_;
    bool has_unchanged = false;
    fit_.use(block.system);
    for (Index trial = 0; trial < task_.trials; ++trial) {
      const bool *is_allowed = task_.is_allowed + (block.problem * task_.trials + trial) * rows_;
      const bool has_lost = fit_.begin(start, descent, is_allowed);
      if (has_lost)
        fit_.settle();
      const bool has_gained = fit_.improve(task_.slack[signal], task_.systems.most_steps, stop_);
      Real *own = gains + trial * n_;
      if (has_lost || has_gained) {
        falls[trial] += total<Real>(rows_, [=, x = fit_.x, after = fit_.descent](Index r) {
          return (x[r] - start[r]) * (descent[r] + after[r]);
        });
        add_gains(block, signal, own);
        continue;
      }
      if (!has_unchanged) {
        clear(unchanged_, n_);
        add_gains(block, signal, unchanged_);
        has_unchanged = true;
      }
      each(n_, [=, same = unchanged_](Index t) { own[t] += same[t]; });
    }
  }

  void add_gains(const Block<Real> &block, Index signal, Real *gains) {
    for (Index first = 0; first < n_; first += kStrip)
      add_strip(block, signal, first, at_most(kStrip, n_ - first), gains + first);
  }

  // For the `width` candidates from `first` on.
  void add_strip(const Block<Real> &block, Index signal, Index first, Index width, Real *gains) {
    const Index count = fit_.count;
    const Index own = block.channel * n_ + first;
    const Index system = block.problem * task_.systems.channels + block.channel;
    const Real *lengths = task_.lengths.of(block.problem) + own;
    const auto products = [&](Index i) {
      return task_.products + (system * rows_ + fit_.free[i]) * n_ + first;
    };
    const auto yielded = [&](Index i) { return yielded_ + i * kStrip; };
    alignas(64) Real excess[kStrip], distances[kStrip], haste[kStrip];

    fit_.extend_factor();
    copy(excess, task_.correlations + signal * n_ + first, width);
    add_rows(excess, width, count, [&](Index i) { return -fit_.x[fit_.free[i]]; }, products);
    copy(distances, lengths, width);
    for (Index i = 0; i < count; ++i) { // `yielded` = L⁻¹·products
      Real *row = yielded(i);
      copy(row, products(i), width);
      add_rows(row, width, i, [&](Index k) { return -fit_.lower(i)[k]; }, yielded);
      each(width, [&, row, inverse = fit_.inverse(i)](Index t) {
        distances[t] -= row[t] * row[t] * inverse;
      });
    }
    if (block.system.weights && count > 0)
      keep_the_sum(block.system, task_.weights.of(block.problem) + own, width, excess, distances);
    clear(haste, width);
    for (Index i = count; i-- > 0;) { // `yielded` = G⁻¹·products
      Real *row = yielded(i);
      each(width, [row, inverse = fit_.inverse(i)](Index t) { row[t] *= inverse; });
      add_rows(
          row, width, count - i - 1, [&](Index k) { return -fit_.lower(i + 1 + k)[i]; },
          [&](Index k) { return yielded(i + 1 + k); });
      each(width, [&, row, inverse = 1 / fit_.x[fit_.free[i]]](Index t) {
        haste[t] = at_least(row[t] * inverse, haste[t]);
      });
    }
    each(width, [&, slack = task_.slack[signal], least = Real(task_.systems.rounding)](Index t) {
      const Real pull = at_least(excess[t] - slack, Real(0));
      const Real distance = at_least(distances[t], least * at_least(lengths[t], Real(1)));
      const Real value = pull / at_least(haste[t] * pull, distance);
      gains[t] += value * (2 * pull - value * distance);
    });
  }

  // Amends `yielded_` = L⁻¹·products, and the others, for candidates of these `weights`.
  void keep_the_sum(const System<Real> &system, const Real *weights, Index width, Real *excess,
                    Real *distances) {
    alignas(64) Real surplus[kStrip];
    fit_.substitute(along_, system.weights);
    Real reach = 0;
    for (Index i = 0; i < fit_.count; ++i)
      reach += along_[i] * fit_.inverse(i) * along_[i];
    copy(surplus, weights, width);
    add_rows(
        surplus, width, fit_.count, [&](Index i) { return -along_[i] * fit_.inverse(i); },
        [&](Index i) { return yielded_ + i * kStrip; });
    for (Index i = 0; i < fit_.count; ++i)
      each(width, [&, row = yielded_ + i * kStrip, share = along_[i] / reach](Index t) {
        row[t] += share * surplus[t];
      });
    each(width, [&, inverse = 1 / reach, price = fit_.multiplier() - system.total](Index t) {
      distances[t] += surplus[t] * surplus[t] * inverse;
      excess[t] -= price * weights[t];
    });
  }
};

} // namespace mmv
