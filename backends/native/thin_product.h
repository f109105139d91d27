// A few rows times a large matrix, which is read once and never repacked as BLAS would.
#pragma once

#include "product.h"
#include "task.h"

namespace mmv {

// out (count, n) = rows (count, m) @ matrix (m, n). A "problem" is a strip of the matrix's columns.
template <class Scalar> struct ThinProductTask {
  Index batch;
  const Scalar *rows;
  const Scalar *matrix;
  Scalar *out;
  Index count;
  Index m;
  Index n;
  Index strip;
};

template <class Scalar, class Stop> class ThinProduct {
  // So many rows of the matrix are read at once: more would be too many streams to prefetch.
  static constexpr Index kDepth = 16;
  static constexpr Index kLanes = kVectorBytes / sizeof(Scalar), kWidth = 2 * kLanes;
  static constexpr Index kAhead = 512 / sizeof(Scalar);

public:
  using Task = ThinProductTask<Scalar>;

  ThinProduct(const Task &task, Arena &arena, Stop &stop)
      : task_(task), sums_{arena.take<Scalar>(task.count * (task.strip + 16)), task.strip + 16},
        factors_{arena.take<Scalar>(kDepth * task.count), task.count}, stop_(stop) {}

  void solve(Index strip) {
    const Index m = task_.m, n = task_.n, first = strip * task_.strip;
    const Index length = at_most(n - first, task_.strip);
    const auto rows = view(task_.rows, m);
    const auto matrix = view(task_.matrix, n).from(0, first);
    clear(sums_.at, task_.count * sums_.stride);
    Index i = 0;
    const Index whole = length - length % kWidth;
    // The last rows are left, so that looking ahead stays within the matrix.
    if constexpr (sizeof(Scalar) == sizeof(RealOf<Scalar>))
      for (; i + 2 * kDepth < m; i += kDepth) {
        transpose(factors_, rows.from(0, i), task_.count, kDepth);
        for (Index t = 0; t < whole; t += kWidth)
          add_tiles(t, matrix[i] + t,
                    t + kAhead < whole ? kAhead : at_least(kAhead - whole, -t) + kDepth * n);
      }
    multiply(sums_, rows.from(0, i), matrix.from(i, 0), task_.count, m - i, whole, Update::kAdd);
    multiply(sums_.from(0, whole), rows, matrix.from(0, whole), task_.count, m, length - whole);
    for (Index j = 0; j < task_.count; ++j)
      copy(view(task_.out, n)[j] + first, sums_[j], length);
    stop_();
  }

private:
  const Task &task_;
  const Matrix<Scalar> sums_, factors_;
  Stop &stop_;

  void add_tiles(Index t, const Scalar *entries, Index ahead) const {
    Index j = 0;
    for (; j + 5 <= task_.count; j += 5, ahead = 0)
      add_tile<5>(j, t, entries, ahead);
    for (; j + 2 <= task_.count; j += 2, ahead = 0)
      add_tile<2>(j, t, entries, ahead);
    if (j < task_.count)
      add_tile<1>(j, t, entries, ahead);
  }

  // Two vectors of columns for so many rows, with every sum in a register.
  template <int kRows> void add_tile(Index row, Index t, const Scalar *entries, Index ahead) const {
    const Matrix<Scalar> sums = sums_.from(row, t), factors = factors_.from(0, row);
    const Index n = task_.n;
    Vector<Scalar> tile[kRows][2];
#pragma GCC unroll 5
    for (int j = 0; j < kRows; ++j)
      tile[j][0] = load(sums[j]), tile[j][1] = load(sums[j] + kLanes);
    for (Index k = 0; k < kDepth; ++k, entries += n) {
      const Vector<Scalar> left = load(entries), right = load(entries + kLanes);
      prefetch(entries + ahead);
#pragma GCC unroll 5
      for (int j = 0; j < kRows; ++j)
        tile[j][0] += left * factors[k][j], tile[j][1] += right * factors[k][j];
    }
#pragma GCC unroll 5
    for (int j = 0; j < kRows; ++j)
      save(sums[j], tile[j][0]), save(sums[j] + kLanes, tile[j][1]);
  }
};

} // namespace mmv
