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
  // So many rows of the matrix are read at once: more would be too many streams to prefetch.
  static constexpr Index kDepth = 16;
  static constexpr Index kWidth = 64 / sizeof(Scalar);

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
    Index i = 0;
#ifdef __GNUC__
    if constexpr (sizeof(Scalar) == sizeof(RealOf<Scalar>))
      for (; i + kDepth <= m && length % kWidth == 0; i += kDepth)
        for (Index t = 0; t < length; t += kWidth)
          add_tiles(sums_ + t, rows + i, matrix + i * n + t);
#endif
    for (Index j = 0; j < task_.count; ++j)
      add_rows(
          sums_ + j * stride_, length, m - i, [=](Index k) { return rows[j * m + i + k]; },
          [=](Index k) { return matrix + (i + k) * n; });
    for (Index j = 0; j < task_.count; ++j)
      copy(static_cast<Scalar *>(task_.out) + j * n + first, sums_ + j * stride_, length);
    stop_();
  }

private:
  const Task &task_;
  const Index stride_;
  Stop &stop_;
  Scalar *sums_;

#ifdef __GNUC__
  typedef RealOf<Scalar> Vector __attribute__((vector_size(32), aligned(4), may_alias));

  void add_tiles(Scalar *sums, const Scalar *rows, const Scalar *entries) const {
    for (Index k = 0; k < kDepth; ++k)
      __builtin_prefetch(entries + k * task_.n + 4 * kWidth);
    Index j = 0;
    for (; j + 5 <= task_.count; j += 5)
      add_tile<5>(sums + j * stride_, rows + j * task_.m, entries);
    for (; j + 2 <= task_.count; j += 2)
      add_tile<2>(sums + j * stride_, rows + j * task_.m, entries);
    if (j < task_.count)
      add_tile<1>(sums + j * stride_, rows + j * task_.m, entries);
  }

  // A cache line of columns for so many rows, with every sum in a register.
  template <int kRows>
  void add_tile(Scalar *sums, const Scalar *rows, const Scalar *entries) const {
    const Index m = task_.m, n = task_.n, stride = stride_;
    Vector tile[kRows][2] = {};
    for (Index k = 0; k < kDepth; ++k, entries += n)
#pragma GCC unroll 5
      for (int j = 0; j < kRows; ++j)
#pragma GCC unroll 2
        for (int half = 0; half < 2; ++half)
          tile[j][half] += rows[j * m + k] * reinterpret_cast<const Vector *>(entries)[half];
#pragma GCC unroll 5
    for (int j = 0; j < kRows; ++j)
#pragma GCC unroll 2
      for (int half = 0; half < 2; ++half)
        reinterpret_cast<Vector *>(sums + j * stride)[half] += tile[j][half];
  }
#endif
};

} // namespace mmv
