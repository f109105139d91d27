// Φ's scaled columns as rows; see mmv_gpu/_sensing/unit.py. A "problem" is a band of them.
#pragma once

#include "product.h"
#include "task.h"

namespace mmv {

template <class Scalar> struct UnitColumnsTask {
  Index batch;
  const Scalar *matrix;
  const double *scale;
  Scalar *columns;
  Index m;
  Index n;
  Index band;
};

template <class Scalar, class Stop> class UnitColumns {
public:
  using Task = UnitColumnsTask<Scalar>;

  UnitColumns(const Task &task, Arena &, Stop &) : task_(task) {}

  void solve(Index band) {
    const Index m = task_.m, first = band * task_.band;
    const Index count = at_most(task_.band, task_.n - first);
    const auto columns = view(task_.columns, m).from(first, 0);
    transpose(columns, view(task_.matrix, task_.n).from(0, first), m, count);
    for (Index k = 0; k < count; ++k)
      each(m, [column = columns[k], scale = RealOf<Scalar>(task_.scale[first + k])](Index i) {
        store(column[i], column[i] * scale);
      });
  }

private:
  const Task &task_;
};

} // namespace mmv
