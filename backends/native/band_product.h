// Many rows times a matrix, while BLAS is held to one thread. A "problem" is a band of the rows.
#pragma once

#include "product.h"
#include "task.h"

namespace mmv {

// out (count, n) = rows (count, m) @ matrix (m, n). `rows` may be stored transposed.
template <class Scalar> struct BandProductTask {
  Index batch;
  const Scalar *rows;
  const Scalar *matrix;
  Scalar *out;
  Index count;
  Index m;
  Index n;
  Index band;
  Flag is_transposed;
};

template <class Scalar, class Stop> class BandProduct {
public:
  using Task = BandProductTask<Scalar>;

  BandProduct(const Task &task, Arena &, Stop &) : task_(task) {}

  void solve(Index band) {
    const Index first = band * task_.band, count = at_most(task_.band, task_.count - first);
    const auto rows = task_.is_transposed ? view(task_.rows, task_.count).transposed()
                                          : view(task_.rows, task_.m);
    multiply(view(task_.out, task_.n).from(first, 0), rows.from(first, 0),
             view(task_.matrix, task_.n), count, task_.m, task_.n);
  }

private:
  const Task &task_;
};

} // namespace mmv
