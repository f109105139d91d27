// Non-negative least squares for blocks of signals. mmv_gpu/_linalg/nonnegative.py defines it.
#pragma once

#include "active_set.h"
#include "task.h"

namespace mmv {

template <class Scalar> struct Systems {
  PerProblem<RealOf<Scalar>> gram;
  Optional<PerProblem<RealOf<Scalar>>> weights; // none: no sum is prescribed
  Optional<const RealOf<Scalar> *> totals;
  Index channels;
  Index signals;
  Index block; // the signals that make one item of the batch
  Index rows;
  Index most_steps;
  double rounding;
};

// The signals `first` to `last` − 1, counted through all problems and channels.
template <class Real> struct Block {
  Index problem, channel, first, last;
  System<Real> system;

  template <class Scalar> Block(const Systems<Scalar> &of, Index item) {
    const Index blocks = (of.signals + of.block - 1) / of.block;
    const Index number = item / blocks;
    problem = number / of.channels;
    channel = number % of.channels;
    first = number * of.signals + item % blocks * of.block;
    last = at_most(first + of.block, (number + 1) * of.signals);
    system.gram = of.gram.of(problem) + channel * of.rows * of.rows;
    system.weights = of.totals ? of.weights.of(problem) + channel * of.rows : nullptr;
    system.total = of.totals ? of.totals[problem] : 0;
  }
};

template <class Scalar> struct ActiveSetTask {
  Index batch; // of blocks
  Systems<Scalar> systems;
  Optional<const RealOf<Scalar> *> start; // none: zeros
  const RealOf<Scalar> *descent;
  const RealOf<Scalar> *slack;
  Index most_free;
  RealOf<Scalar> *answer;
};

template <class Scalar, class Stop> class NonnegativeFits {
  using Real = RealOf<Scalar>;

public:
  using Task = ActiveSetTask<Scalar>;

  NonnegativeFits(const Task &task, Arena &arena, Stop &stop)
      : task_(task), rows_(task.systems.rows), stop_(stop),
        fit_(rows_, task.most_free, task.systems.rounding, arena) {}

  void solve(Index item) {
    const Block<Real> block(task_.systems, item);
    for (Index signal = block.first; signal < block.last && !stop_(); ++signal) {
      const Index place = signal * rows_;
      fit_.use(block.system);
      fit_.begin(task_.start ? task_.start + place : nullptr, task_.descent + place, nullptr);
      if (!fit_.is_stationary(task_.slack[signal]))
        fit_.settle();
      fit_.improve(task_.slack[signal], task_.systems.most_steps, stop_);
      copy(task_.answer + place, fit_.x, rows_);
    }
  }

private:
  const Task &task_;
  const Index rows_;
  Stop &stop_;
  ActiveSet<Real> fit_;
};

} // namespace mmv
