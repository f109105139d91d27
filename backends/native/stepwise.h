// One pass of the exchange for one problem, in the layouts of mmv_gpu/_core/stepwise.py.
#pragma once

#include "moves.h"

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

template <class Scalar, class Stop> class Stepwise {
public:
  using Task = StepwiseTask;

  SHARED_CODE Stepwise(const Task &task, Arena &arena, Stop &stop)
      : task_(task), moves_(task.columns, arena, stop) {}

  SHARED_CODE void solve(Index problem) {
    begin(problem);
    if (task_.path)
      return moves_.follow_path([&] {
        const Index entry = problem * task_.counts + moves_.tableau.count;
        if (moves_.tableau.misfit < task_.misfit[entry])
          record(entry);
      });
    moves_.to_a_minimum();
    record(problem);
    const double gain = moves_.tableau.best_addition().value;
    each(1, [&](Index) { task_.gain[problem] = gain; });
  }

private:
  const Task &task_;
  Moves<Scalar, Stop> moves_;

  SHARED_CODE void begin(Index problem) {
    const Columns &columns = task_.columns;
    const Index first = problem * columns.channels * columns.signals, width = task_.start_width;
    const Scalar *coefficients = static_cast<const Scalar *>(task_.coefficients);
    const Scalar *correlations = static_cast<const Scalar *>(task_.correlations);
    moves_.rules = {task_.most[problem],  task_.lookahead[problem],
                    task_.fixed,          task_.rounds,
                    task_.swaps,          task_.prices + task_.kind[problem] * task_.price_width,
                    task_.noise[problem], task_.enough[problem],
                    task_.least_gain};
    moves_.tableau.reset(problem, task_.start_misfit[problem]);
    if (correlations)
      moves_.tableau.take_correlations(correlations + first * columns.n);
    else
      moves_.tableau.correlate(static_cast<const InDouble<Scalar> *>(task_.residual) +
                                   first * columns.m,
                               task_.factor[problem]);
    moves_.begin(task_.start + problem * width, width,
                 coefficients ? coefficients + first * width * columns.size : nullptr,
                 task_.penalty);
  }

  SHARED_CODE void record(Index entry) {
    moves_.write_groups(task_.groups + entry * task_.width, task_.width);
    each(1, [&](Index) { task_.misfit[entry] = moves_.tableau.misfit; });
  }
};

} // namespace mmv
