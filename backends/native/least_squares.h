// One problem's fit on chosen columns, in the layouts of mmv_gpu/_core/fit.py.
#pragma once

#include "least_squares_task.h"
#include "regression.h"

namespace mmv {

template <class Scalar, class Stop> class LeastSquares {
public:
  using Task = LeastSquaresTask;

  LeastSquares(const Task &task, Arena &arena, Stop &stop)
      : task_(task), m_(task.m), rows_(task.width * task.size), stop_(stop),
        fit_(task.m, rows_, task.signals, arena), independent_(arena.take<bool>(task.width)) {
    fit_.signals = {arena.take<Scalar>(task.signals * fit_.length), fit_.length};
  }

  void solve(Index problem) {
    clear(independent_, task_.width);
    for (Index c = 0; c < task_.channels && !stop_(); ++c) {
      load(problem, c);
      fit_.solve(RealOf<Scalar>(task_.ridge), RealOf<Scalar>(task_.rounding));
      hand_out(problem * task_.channels + c);
    }
    copy(task_.used + problem * task_.width, independent_, task_.width);
  }

private:
  const Task &task_;
  const Index m_, rows_;
  Stop &stop_;
  Regression<Scalar> fit_;
  bool *independent_;

  void load(Index problem, Index c) {
    const Index channel = problem * task_.channels + c, table = task_.places ? c : channel;
    const auto atoms = view<Scalar>(task_.columns, m_).from(table * task_.table_rows, 0);
    fit_.begin(rows_);
    for (Index r = 0; r < rows_; ++r) {
      fit_.is_live[r] = task_.used[problem * task_.width + r / task_.size];
      if (fit_.is_live[r])
        copy(fit_.columns[r], atoms[task_.places ? task_.places[problem * rows_ + r] : r], m_);
      else
        clear(fit_.columns[r], m_);
    }
    const auto y = view<Scalar>(task_.y, m_).from(channel * task_.signals, 0);
    for (Index j = 0; j < task_.signals; ++j)
      copy(fit_.signals[j], y[j], m_), clear(fit_.signals[j] + m_, fit_.length - m_);
  }

  void hand_out(Index channel) {
    const Index size = task_.size, signals = task_.signals, first = channel * signals;
    transpose(view<Scalar>(task_.coefficients, rows_).from(first, 0), fit_.coefficients, rows_,
              signals);
    for (Index j = 0; j < signals; ++j)
      copy(view<Scalar>(task_.residual, m_)[first + j], fit_.residual[j], m_);
    const auto blocks = view<Scalar>(task_.inverse_blocks, size).from(channel * rows_, 0);
    for (Index r = 0; r < rows_; ++r) {
      independent_[r / size] |= fit_.is_live[r];
      for (Index b = 0; b < size; ++b)
        blocks[r][b] = fit_.inverse_at(r - r % size + b, r);
    }
  }
};

} // namespace mmv
