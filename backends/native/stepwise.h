// The exchange from each of a problem's starts, in the layouts of mmv_gpu/_core/stepwise.py.
#pragma once

#include "moves.h"
#include "task.h"

namespace mmv {

template <class Scalar> struct StepwiseTask {
  Index batch; // of runs of problems, whose correlations are one product
  Index problems;
  Index run;
  Columns<Scalar> columns;
  Signals<InDouble<Scalar>> residual;
  Optional<const Scalar *> correlations; // null if they are to be found here
  Optional<const InDouble<Scalar> *> coefficients;
  const double *start_misfit;
  PerProblem<Index> starts;
  PerProblem<Index> lookahead;
  PerProblem<Index> max_count;
  PerProblem<Index> kind;
  PerProblem<double> noise;
  Optional<PerProblem<double>> ridge;
  Optional<const double *> prices;
  Index start_count;
  Index start_width;
  Index price_width;
  Index fixed;
  Index rounds; // 0 for forward selection alone
  Index swaps;
  Flag path;
  double target_misfit;
  double resolution;
  double least_gain;
  double clear_gap;
  Index *groups;
  Index *count;
  double *misfit;
  double *gain;
  Index entries; // a problem's starts, or the counts along its path
  Index width;
};

template <class Scalar, class Stop> class Stepwise {
  using Wide = InDouble<Scalar>;

public:
  using Task = StepwiseTask<Scalar>;

  SHARED_CODE Stepwise(const Task &task, Arena &arena, Stop &stop)
      : task_(task), columns_(task.columns), signals_(columns_.channels * columns_.signals),
        stop_(stop), moves_(task.columns, arena, stop) {
    const Index rows = task.correlations ? 0 : task.run * signals_;
    residuals_ = arena.take<Scalar>(rows * columns_.m);
    correlations_ = arena.take<Scalar>(rows * columns_.n);
  }

  SHARED_CODE void solve(Index run) {
    const Index first = run * task_.run, count = at_most(task_.run, task_.problems - first);
    const Index size = signals_ * columns_.n;
    const Scalar *correlations =
        task_.correlations ? task_.correlations + first * size : correlate(first, count);
    for (Index p = 0; p < count; ++p)
      for (Index start = 0; start < task_.start_count && !stop_(); ++start)
        search(first + p, start, correlations + p * size);
  }

private:
  const Task &task_;
  const Columns<Scalar> &columns_;
  const Index signals_; // of all channels
  Stop &stop_;
  Moves<Scalar, Stop> moves_;
  Scalar *residuals_, *correlations_;

  // Of `count` problems' residuals with the columns. Several have one channel, and share their Φ.
  SHARED_CODE const Scalar *correlate(Index first, Index count) {
    constexpr Index kSignalsAtOnce = 96; // so that the work can be stopped in between
    const Index m = columns_.m, n = columns_.n, signals = columns_.signals;
    const Wide *given = task_.residual.first + first * signals_ * m;
    for (Index c = 0; c < count * columns_.channels; ++c)
      read_signals(residuals_ + c * signals * m, m, given + c * signals * m, task_.residual,
                   signals, m);
    const Scalar *matrix = columns_.matrix + columns_.own * first * columns_.channels * m * n;
    for (Index c = 0; c < columns_.channels; ++c)
      for (Index row = c * signals, end = row + count * signals; row < end && !stop_();
           row += kSignalsAtOnce)
        correlate_columns(correlations_ + row * n, n, residuals_ + row * m,
                          at_most(kSignalsAtOnce, end - row), matrix + c * m * n, m, n);
    return correlations_;
  }

  SHARED_CODE void search(Index problem, Index start, const Scalar *correlations) {
    const Index width = task_.start_width, first = problem * task_.entries;
    const double misfit = task_.start_misfit[problem];
    const Wide *coefficients = task_.coefficients;
    moves_.rules = {*task_.max_count.of(problem),
                    task_.lookahead.of(problem)[start],
                    task_.fixed,
                    task_.rounds,
                    task_.swaps,
                    task_.prices ? task_.prices + *task_.kind.of(problem) * task_.price_width
                                 : nullptr,
                    *task_.noise.of(problem),
                    at_least(task_.resolution * misfit, task_.target_misfit),
                    task_.least_gain,
                    task_.clear_gap};
    moves_.tableau.reset(problem, correlations, misfit);
    moves_.begin(task_.starts.of(problem) + start * width, width,
                 coefficients ? coefficients + problem * signals_ * width * columns_.size : nullptr,
                 task_.ridge.of(problem));
    if (task_.path)
      return follow_path(first);
    if (task_.rounds == 0)
      moves_.add_worthwhile_rows();
    else
      moves_.to_a_minimum();
    record(first + start, moves_.tableau.best_addition().value);
  }

  // The caller has filled the misfits with ∞.
  SHARED_CODE void follow_path(Index first) {
    moves_.follow_path([&] {
      const Index entry = first + moves_.tableau.count;
      if (moves_.tableau.misfit < task_.misfit[entry])
        record(entry, 0);
    });
  }

  SHARED_CODE void record(Index entry, double gain) {
    const auto &tableau = moves_.tableau;
    const Index count = at_most(tableau.count, task_.width);
    each(task_.width, [=, out = task_.groups + entry * task_.width, in = tableau.groups](
                          Index slot) { out[slot] = slot < count ? in[slot] : -1; });
    each(1, [&](Index) {
      task_.count[entry] = count;
      task_.misfit[entry] = tableau.misfit;
      task_.gain[entry] = gain;
    });
  }
};

} // namespace mmv
