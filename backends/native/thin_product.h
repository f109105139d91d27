// A few rows times a large matrix, which is read once and never repacked as BLAS would.
#pragma once

#include "scalars.h"

namespace mmv {

// out (count, n) = rows (count, m) @ matrix (m, n). A "problem" is a strip of the matrix's columns.
// Every field is eight bytes long; _compiled.py packs them in this order.
struct ThinProductTask {
  Index batch;
  const void *rows, *matrix;
  void *out;
  Index count, m, n, strip;
};

template <class Scalar, class Stop> class ThinProduct {
  // So many rows of the matrix are in use at once; their part of a strip stays in the first cache.
  static constexpr Index kDepth = 4;

public:
  using Task = ThinProductTask;

  ThinProduct(const Task &task, Arena &arena, Stop &stop)
      : task_(task), stride_(task.strip + 16), stop_(stop) {
    sums_ = arena.take<Scalar>(task.count * stride_);
  }

  void solve(Index strip) {
    const Index m = task_.m, n = task_.n, first = strip * task_.strip;
    const Index length = n - first < task_.strip ? n - first : task_.strip;
    const Scalar *rows = static_cast<const Scalar *>(task_.rows);
    const Scalar *matrix = static_cast<const Scalar *>(task_.matrix) + first;
    clear(sums_, task_.count * stride_);
    for (Index i = 0; i < m; i += kDepth) {
      const Index depth = m - i < kDepth ? m - i : kDepth;
      Index j = 0;
      for (; depth == kDepth && j + 2 <= task_.count; j += 2)
        add_to_two(sums_ + j * stride_, rows + j * m + i, matrix + i * n, length);
      for (; j < task_.count; ++j)
        add_rows(
            sums_ + j * stride_, length, depth, [=](Index k) { return rows[j * m + i + k]; },
            [=](Index k) { return matrix + (i + k) * n; });
    }
    for (Index j = 0; j < task_.count; ++j)
      copy(static_cast<Scalar *>(task_.out) + j * n + first, sums_ + j * stride_, length);
    stop_();
  }

private:
  const Task &task_;
  const Index stride_;
  Stop &stop_;
  Scalar *sums_;

  void add_to_two(Scalar *first, const Scalar *a, const Scalar *r0, Index length) const {
    const Scalar *b = a + task_.m, *r1 = r0 + task_.n, *r2 = r1 + task_.n, *r3 = r2 + task_.n;
    const Scalar a0 = a[0], a1 = a[1], a2 = a[2], a3 = a[3];
    const Scalar b0 = b[0], b1 = b[1], b2 = b[2], b3 = b[3];
    Scalar *second = first + stride_;
    each(length, [=](Index t) {
      const Scalar x0 = r0[t], x1 = r1[t], x2 = r2[t], x3 = r3[t];
      store(first[t], first[t] + a0 * x0 + a1 * x1 + a2 * x2 + a3 * x3);
      store(second[t], second[t] + b0 * x0 + b1 * x1 + b2 * x2 + b3 * x3);
    });
  }
};

} // namespace mmv
