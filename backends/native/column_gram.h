// (ΦᴴΦ)ᵀ, as mmv_gpu/_sensing/base.py defines it. A "problem" is a band of its upper triangle.
#pragma once

#include "product.h"
#include "task.h"

namespace mmv {

template <class Scalar> struct ColumnGramTask {
  Index batch;
  const Scalar *matrix;
  Scalar *gram;
  Index m;
  Index n;
  Index band;
};

template <class Scalar, class Stop> class ColumnGram {
public:
  using Task = ColumnGramTask<Scalar>;

  ColumnGram(const Task &task, Arena &arena, Stop &)
      : task_(task), own_{arena.take<Scalar>(task.m * task.band), task.band} {}

  void solve(Index band) {
    const Index n = task_.n, first = band * task_.band, count = at_most(task_.band, n - first);
    const auto matrix = view(task_.matrix, n).from(0, first);
    const auto corner = view(task_.gram, n).from(first, first);
    for (Index i = 0; i < task_.m; ++i)
      copy(own_[i], matrix[i], count);
    multiply(corner, own_.transposed(), matrix.conjugated(), count, task_.m, n - first);
    transpose(corner.from(count, 0), corner.from(0, count).conjugated(), count, n - first - count);
  }

private:
  const Task &task_;
  const Matrix<Scalar> own_;
};

} // namespace mmv
