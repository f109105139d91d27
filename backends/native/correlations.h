// A few signals' correlations with all columns of a matrix that is in the cache.
#pragma once

#include "scalars.h"

namespace mmv {

#ifndef __CUDACC__
// So many signals against so many vectors of columns, with every sum in a register.
template <int kSignals, int kVectors, class Real>
void correlate_tiles(Real *out, Index stride, const Real *signals, const Real *matrix, Index m,
                     Index n) {
  constexpr Index kWidth = kVectors * 32 / sizeof(Real);
  for (Index done = 0; done < n; done += kWidth) {
    const Index first = at_most(done, n - kWidth); // the last tile overlaps the one before
    Real sums[kSignals][kWidth] = {};
    for (Index i = 0; i < m; ++i) {
      const Real *entries = matrix + i * n + first;
#pragma GCC unroll 4
      for (int j = 0; j < kSignals; ++j)
#pragma GCC unroll 64
        for (int t = 0; t < kWidth; ++t)
          sums[j][t] += signals[j * m + i] * entries[t];
    }
#pragma GCC unroll 4
    for (int j = 0; j < kSignals; ++j)
#pragma GCC unroll 64
      for (int t = 0; t < kWidth; ++t)
        out[j * stride + first + t] = sums[j][t];
  }
}
#endif

// `count` rows of `out`, `stride` apart, = signals (count, m) @ conj(matrix (m, n)).
template <class Scalar>
SHARED_CODE void correlate_columns(Scalar *out, Index stride, const Scalar *signals, Index count,
                                   const Scalar *matrix, Index m, Index n) {
  constexpr bool kIsReal = sizeof(Scalar) == sizeof(RealOf<Scalar>);
  Index j = 0;
#ifndef __CUDACC__
  if constexpr (kIsReal) {
    for (; j + 4 <= count && n >= 24; j += 4)
      correlate_tiles<4, 3>(out + j * stride, stride, signals + j * m, matrix, m, n);
    for (; j + 2 <= count && n >= 32; j += 2)
      correlate_tiles<2, 4>(out + j * stride, stride, signals + j * m, matrix, m, n);
    for (; j < count && n >= 64; ++j)
      correlate_tiles<1, 8>(out + j * stride, stride, signals + j * m, matrix, m, n);
  }
#endif
  for (; j < count; ++j) {
    Scalar *row = out + j * stride;
    clear(row, n);
    add_rows(
        row, n, m, [=](Index i) { return conjugate(signals[j * m + i]); },
        [=](Index i) { return matrix + i * n; });
    if constexpr (!kIsReal)
      each(n, [=](Index t) { store(row[t], conjugate(row[t])); });
  }
}

} // namespace mmv
