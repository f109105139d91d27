// One problem's rows in rising order, in the caller's units. mmv_gpu/_core/scaling.py defines it.
#pragma once

#include "task.h"

namespace mmv {

template <class Scalar> struct RestoreRowsTask {
  Index batch;
  const Index *groups;
  const InDouble<Scalar> *coefficients;
  PerProblem<double> column_scale;
  const double *y_scale;
  Index channels;
  Index signals;
  Index n;
  Index width;
  Index size;
  Index *rows;
  Scalar *values;
};

template <class Scalar, class Stop> class Restore {
  using Wide = InDouble<Scalar>;

public:
  using Task = RestoreRowsTask<Scalar>;

  SHARED_CODE Restore(const Task &task, Arena &, Stop &) : task_(task) {}

  SHARED_CODE void solve(Index problem) {
    const Index width = task_.width, size = task_.size, rows = width * size;
    const Index columns = task_.channels * task_.signals;
    const Index *groups = task_.groups + problem * width;
    const Wide *in = task_.coefficients + problem * columns * rows;
    Scalar *out = task_.values + problem * rows * columns;
    each(rows, [all = task_.rows + problem * rows](Index r) { all[r] = -1; });
    clear(out, rows * columns);
    each_in_turn(width, [&](Index slot) {
      if (groups[slot] < 0)
        return;
      Index place = 0;
      for (Index other = 0; other < width; ++other)
        place += groups[other] >= 0 && groups[other] < groups[slot];
      for (Index a = 0; a < size; ++a) {
        const Index row = groups[slot] * size + a, to = place * size + a;
        task_.rows[problem * rows + to] = row;
        for (Index c = 0, j = 0; c < task_.channels; ++c) {
          const double scale = task_.column_scale.of(problem)[c * task_.n + row];
          for (; j < (c + 1) * task_.signals; ++j)
            out[to * columns + j] =
                rounded<Scalar>(in[j * rows + slot * size + a] * scale * task_.y_scale[problem]);
        }
      }
    });
  }

private:
  const Task &task_;
};

} // namespace mmv
