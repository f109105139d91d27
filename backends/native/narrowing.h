// M signals that give every set of rows the misfit which many more do: the Cholesky factor of YYᴴ.
// They stand in for the principal signals of `narrowed` in mmv_gpu/_methods/auto/search.py.
#pragma once

#include "cholesky.h"

namespace mmv {

// `out` (m, m) from the `signals` rows of `y`, whose energy is 1. All are padded to whole vectors.
template <class Scalar> void narrow(Matrix<Scalar> out, Matrix<Scalar> y, Index signals, Index m) {
  constexpr double kShift = 1e-14; // for a Y of low rank; far below what a pass can resolve
  upper_gram(out, y, m, signals, padded<Scalar>(m));
  cholesky(
      out, m, kShift, [=](Index) { return padded<Scalar>(m); },
      [](Index, double pivot) { return pivot > 0; });
  for (Index r = 1; r < m; ++r)
    clear(out[r], r);
}

} // namespace mmv
