// Φ times signals with few nonzero rows, which reads only those columns of Φ.
// mmv_gpu/_sensing/base.py defines it.
#pragma once

#include "product.h"
#include "task.h"

namespace mmv {

// out (problems, count, m) from signals (problems, count, n), which vanish outside mask (problems,
// n). An item of the batch is one band of a problem's m measurements.
template <class Scalar> struct SparseProductTask {
  Index batch;
  const Scalar *signals;
  const bool *mask;
  const Scalar *matrix;
  Scalar *out;
  Index count;
  Index m;
  Index n;
  Index band;
  Flag is_transposed; // then `matrix` is (n, m), and else (m, n)
};

template <class Scalar, class Stop> class SparseProduct {
  static constexpr Index kDepth = 64; // columns that are gathered at once

public:
  using Task = SparseProductTask<Scalar>;

  SparseProduct(const Task &task, Arena &arena, Stop &)
      : task_(task), rows_(arena.take<Index>(task.n + 1)),
        columns_{arena.take<Scalar>(kDepth * padded<Scalar>(task.band)), padded<Scalar>(task.band)},
        values_{arena.take<Scalar>(task.count * kDepth), kDepth} {}

  void solve(Index item) {
    const Index bands = (task_.m + task_.band - 1) / task_.band;
    const Index problem = item / bands;
    const Index first = item % bands * task_.band;
    const Index length = at_most(task_.band, task_.m - first);
    if (problem != listed_)
      list_rows(problem);
    const auto signals = view(task_.signals, task_.n).from(problem * task_.count, 0);
    const auto out = view(task_.out, task_.m).from(problem * task_.count, first);
    for (Index done = 0; done < width_ || done == 0; done += kDepth) {
      const Index depth = at_most(kDepth, width_ - done);
      const Index *rows = rows_ + done;
      for (Index j = 0; j < task_.count; ++j)
        for (Index k = 0; k < depth; ++k)
          values_[j][k] = signals[j][rows[k]];
      gather_columns(rows, depth, first, length);
      multiply(out, values_, columns_, task_.count, depth, length,
               done == 0 ? Update::kAssign : Update::kAdd);
    }
  }

private:
  const Task &task_;
  Index *const rows_; // the `width_` nonzero ones of the problem `listed_`
  Index width_ = 0;
  Index listed_ = -1;
  const Matrix<Scalar> columns_, values_;

  void list_rows(Index problem) {
    const bool *mask = task_.mask + problem * task_.n;
    Index width = 0;
    for (Index t = 0; t < task_.n; ++t) { // with no branch, which would often be mispredicted
      rows_[width] = t;
      width += mask[t];
    }
    width_ = width;
    listed_ = problem;
  }

  void gather_columns(const Index *rows, Index depth, Index first, Index length) {
    if (task_.is_transposed) {
      for (Index k = 0; k < depth; ++k)
        copy(columns_[k], task_.matrix + rows[k] * task_.m + first, length);
      return;
    }
    for (Index t = 0; t < length; ++t) {
      const Scalar *measurement = task_.matrix + (first + t) * task_.n;
      for (Index k = 0; k < depth; ++k)
        columns_[k][t] = measurement[rows[k]];
    }
  }
};

} // namespace mmv
