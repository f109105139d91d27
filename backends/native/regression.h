// Ridge regression of some signals on a few columns. mmv_gpu/_core/fit.py defines it.
#pragma once

#include "cholesky.h"

namespace mmv {

template <class Scalar> class Regression {
  using Real = RealOf<Scalar>;
  // The largest diagonal entry of the inverse Gram matrix that needs no refinement.
  static constexpr Real kPlainInflation = 20;

public:
  // The caller fills the first two after `begin`. All have a column for each signal, but `columns`.
  Matrix<Scalar> columns, signals, coefficients, residual;
  bool *is_live;   // by column: the caller's choice, less those that depend on earlier ones
  Real *inflation; // the diagonal of the inverse Gram matrix

  Regression(Index m, Index most_rows, Index count, Arena &arena)
      : m_(m), count_(count), width_(padded<Scalar>(count)) {
    const Index rows = padded<Scalar>(most_rows);
    columns.at = arena.take<Scalar>(m * (rows + width_));
    table_.at = arena.take<Scalar>(rows * (2 * rows + width_));
    coefficients = {arena.take<Scalar>(rows * width_), width_};
    residual = {arena.take<Scalar>(m * width_), width_};
    pull_ = {arena.take<Scalar>(rows * width_), width_};
    is_live = arena.take<bool>(rows);
    inflation = arena.take<Real>(rows);
  }

  void begin(Index rows) {
    rows_ = rows, padded_ = padded<Scalar>(rows);
    columns.stride = padded_ + width_, table_.stride = 2 * padded_ + width_;
    signals = columns.from(0, padded_);
    clear(columns.at, m_ * columns.stride);
    each(rows, [live = is_live](Index r) { live[r] = true; });
  }

  // A column whose squared distance from the earlier ones is under 64·`rounding` is left out.
  void solve(Real ridge, Real rounding) {
    // Cholesky's method takes the rows [ΦᴴΦ ΦᴴY I] to [Lᴴ L⁻¹ΦᴴY L⁻¹].
    upper_gram(table_, columns, rows_, m_, padded_ + width_);
    const Matrix<Scalar> whitened = table_.from(0, padded_), whitener = whitened.from(0, width_);
    for (Index r = 0; r < rows_; ++r)
      clear(whitener[r], padded_), whitener[r][r] = from_real<Scalar>(1);
    cholesky(
        table_, rows_, ridge, [&](Index k) { return padded_ + width_ + padded<Scalar>(k + 1); },
        [&](Index k, Real pivot) { return is_live[k] &= pivot > 64 * rounding; });
    multiply(coefficients, whitener.adjoint(), whitened, rows_, rows_, width_);
    find_residual();
    sum_down(inflation, whitener.at, table_.stride, rows_, padded_, [](auto c) { return abs2(c); });
    if (is_plain())
      return;
    find_pull(pull_, ridge);
    multiply(whitened, whitener, pull_, rows_, rows_, width_);
    multiply(coefficients, whitener.adjoint(), whitened, rows_, rows_, width_, Update::kAdd);
    find_residual();
  }

  bool is_plain() const { return largest(inflation, rows_).value < kPlainInflation; }

  void find_residual() {
    copy_rows(residual, signals, m_, width_);
    multiply(residual, columns, coefficients, m_, rows_, width_, Update::kSubtract);
  }

  // An entry of the inverse Gram matrix; the identity's for a column left out.
  Scalar inverse_at(Index a, Index b) const {
    if (a == b)
      return from_real<Scalar>(is_live[a] ? inflation[a] : 1);
    const Matrix<Scalar> whitener = table_.from(0, padded_ + width_);
    Scalar sum{};
    for (Index k = at_least(a, b); k < rows_; ++k)
      sum = sum + conjugate(whitener[k][a]) * whitener[k][b];
    return sum;
  }

private:
  const Index m_, count_, width_;
  Index rows_ = 0, padded_ = 0;
  Matrix<Scalar> table_, pull_;

  void find_pull(Matrix<Scalar> pull, Real ridge) const {
    multiply(pull, columns.adjoint(), residual, rows_, m_, width_);
    each(rows_ * width_,
         [=, x = coefficients.at](Index t) { store(pull.at[t], pull.at[t] - x[t] * ridge); });
  }
};

} // namespace mmv
