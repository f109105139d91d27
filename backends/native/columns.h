// Unit columns as the exchange sees them, as in mmv_gpu/_core/columns.py, and their correlations.
#pragma once

#include "explained_energy.h"
#include "task.h"
#ifndef __CUDACC__
#include "product.h"
#endif

namespace mmv {

template <class Scalar> struct Columns {
  const Scalar *matrix;
  Optional<const Scalar *> gram;
  const Scalar *blocks;
  Flag own; // whether each problem has its own
  Index channels;
  Index m;
  Index n;
  Index size;
  Index signals;
  Index capacity; // in slots
  Flag nonnegative;
  double least_pivot;
  double least_distance;
};

// `count` rows of `out`, `stride` apart, = signals (count, m) @ conj(matrix (m, n)).
template <class Scalar>
SHARED_CODE void correlate_columns(Scalar *out, Index stride, Scalar *signals, Index count,
                                   const Scalar *matrix, Index m, Index n) {
#ifdef __CUDACC__
  for (Index j = 0; j < count; ++j) {
    Scalar *row = out + j * stride;
    clear(row, n);
    add_rows(
        row, n, m, [=](Index i) { return conjugate(signals[j * m + i]); },
        [=](Index i) { return matrix + i * n; });
    if constexpr (sizeof(Scalar) > sizeof(RealOf<Scalar>))
      each(n, [=](Index t) { store(row[t], conjugate(row[t])); });
  }
#else
  multiply({out, stride}, {signals, m}, view(matrix, n).conjugated(), count, m, n);
#endif
}

} // namespace mmv
