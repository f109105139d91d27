// (ΦᴴΦ)ᵀ, as mmv_gpu/_sensing/base.py defines it. A "problem" is a band of its upper triangle.
#pragma once

#include "product.h"

namespace mmv {

// Every field is eight bytes long; _compiled.py packs them in this order.
struct ColumnGramTask {
  Index batch;
  const void *matrix;
  void *gram;
  Index m, n, band;
};

template <class Scalar, class Stop> class ColumnGram {
public:
  using Task = ColumnGramTask;

  ColumnGram(const Task &task, Arena &arena, Stop &)
      : task_(task), own_{arena.take<Scalar>(task.m * task.band), task.band} {}

  void solve(Index band) {
    const Index n = task_.n, first = band * task_.band, count = at_most(task_.band, n - first);
    const auto matrix = view<Scalar>(task_.matrix, n).from(0, first);
    const auto corner = view<Scalar>(task_.gram, n).from(first, first);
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
