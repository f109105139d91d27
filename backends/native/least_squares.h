// One problem's fit on chosen groups, and its measures. mmv_gpu/_core/fit.py defines both.
#pragma once

#include "explained_energy.h"
#include "fit_task.h"

namespace mmv {

// `Regression` solves one channel: regression.h on a core, and _cuda/regression.cuh on a block.
template <class Wide, class Regression, class Stop> class LeastSquares {
public:
  using Task = LeastSquaresTask<Wide>;

  SHARED_CODE LeastSquares(const Task &task, Arena &arena, Stop &stop)
      : task_(task), size_(task.size), rows_(task.width * task.size), stop_(stop),
        places_(arena.take<Index>(rows_)), ridge_(arena.take<double>(rows_)),
        regression_(task, arena) {}

  SHARED_CODE void solve(Index problem) {
    Index *groups = task_.groups + problem * task_.width;
    double *losses = task_.losses + problem * task_.width;
    const Index *chosen = task_.chosen + problem * task_.width;
    const Index width = locate(problem, chosen);
    each(task_.width, [=](Index slot) { groups[slot] = -1; });
    clear(losses, task_.width);
    double misfit = task_.outside[problem], spread = 1;
    for (Index c = 0; c < task_.channels && !stop_(); ++c) {
      const Channel<Wide> at = channel(problem, c, width);
      const bool *is_live = regression_.solve(at);
      each_in_turn(width, [&](Index slot) {
        const Index first = slot * size_;
        for (Index a = 0; a < size_; ++a)
          groups[slot] = is_live[first + a] ? chosen[slot] : groups[slot];
        losses[slot] += explained_energy(at.coefficients + first, task_.signals, rows_,
                                         at.inverse_blocks + first * size_, size_, 1e-30, 0);
      });
      const double left = energy(at.residual, task_.signals * task_.m);
      misfit += left + penalty(at);
      if (task_.measures_spread && left > 0)
        spread = regression_.covariance_energy() / (left * left);
    }
    each(1, [&](Index) {
      task_.misfit[problem] = misfit;
      task_.spread[problem] = spread;
      add_up(problem, groups, losses, width);
    });
  }

private:
  const Task &task_;
  const Index size_, rows_;
  Stop &stop_;
  Index *const places_;
  double *const ridge_;
  Regression regression_;

  // Finds each row's column and ridge. Returns the number of slots up to the last in use.
  SHARED_CODE Index locate(Index problem, const Index *chosen) {
    Index width = task_.width;
    while (width > 0 && chosen[width - 1] < 0)
      --width;
    each_in_turn(width, [&](Index slot) {
      for (Index a = 0, r = slot * size_; a < size_; ++a, ++r) {
        const Index row = chosen[slot] * size_ + a;
        places_[r] = row < 0 ? -1 : task_.own ? r : row;
        ridge_[r] = row >= 0 && task_.ridge ? task_.ridge[problem * task_.ridge_step + row] : 0;
      }
    });
    return width;
  }

  SHARED_CODE Channel<Wide> channel(Index problem, Index c, Index width) const {
    const Index number = problem * task_.channels + c, first = number * task_.signals;
    const Index table = task_.own ? number : c;
    const Channel<Wide> at{task_.columns + table * task_.table_rows * task_.m,
                           task_.y.first + first * task_.m,
                           width * size_,
                           places_,
                           ridge_,
                           task_.coefficients + first * rows_,
                           task_.residual + first * task_.m,
                           task_.inverse_blocks + number * rows_ * size_};
    clear(at.coefficients, task_.signals * rows_);
    clear(at.inverse_blocks, rows_ * size_);
    return at;
  }

  SHARED_CODE double penalty(const Channel<Wide> &at) const {
    double sum = 0;
    for (Index j = 0; j < task_.signals && task_.ridge; ++j)
      sum += total<double>(at.rows, [x = at.coefficients + j * rows_, ridge = at.ridge](Index r) {
        return ridge[r] * abs2(x[r]);
      });
    return sum;
  }

  SHARED_CODE void add_up(Index problem, const Index *groups, double *losses, Index width) const {
    Index count = 0;
    double weakest = infinity(), total = 0;
    for (Index slot = 0; slot < width; ++slot) {
      const bool may_leave = groups[slot] >= 0 && slot >= task_.fixed;
      losses[slot] = may_leave ? losses[slot] : 0;
      weakest = may_leave ? at_most(losses[slot], weakest) : weakest;
      total += losses[slot];
      count += groups[slot] >= 0;
    }
    task_.count[problem] = count;
    task_.weakest[problem] = weakest;
    task_.total[problem] = total;
  }
};

} // namespace mmv
