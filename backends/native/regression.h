// Ridge regression of some signals on a few columns. mmv_gpu/_core/fit.py defines it.
#pragma once

#include "cholesky.h"
#include "inner_products.h"

namespace mmv {

template <class Scalar> class Regression {
  using Real = RealOf<Scalar>;
  // The largest diagonal entry of the inverse Gram matrix that needs no refinement.
  static constexpr Real kPlainInflation = 20;

public:
  // The caller fills the first, and points the second to its own. Each row is one column or signal,
  // padded with zeros to `length`.
  Matrix<Scalar> columns, signals, residual;
  Matrix<Scalar> coefficients; // (rows, signals)
  const Index length;
  bool *is_live;   // by column: the caller's choice, less those that depend on earlier ones
  Real *inflation; // the diagonal of the inverse Gram matrix

  Regression(Index m, Index most_rows, Index count, Arena &arena)
      : length(padded<Scalar>(m)), m_(m), count_(count), width_(padded<Scalar>(count)) {
    const Index rows = padded<Scalar>(most_rows);
    // A cache line more, lest all columns compete for the same sets.
    columns = {arena.take<Scalar>(rows * (length + 8)), length + 8};
    residual = {arena.take<Scalar>(count * length), length};
    table_.at = arena.take<Scalar>(rows * (2 * rows + width_));
    coefficients = {arena.take<Scalar>(rows * width_), width_};
    pull_ = {arena.take<Scalar>(rows * width_), width_};
    is_live = arena.take<bool>(rows);
    inflation = arena.take<Real>(rows);
  }

  void begin(Index rows) {
    rows_ = rows, padded_ = padded<Scalar>(rows), table_.stride = 2 * padded_ + width_;
    for (Index r = 0; r < rows; ++r)
      clear(columns[r] + m_, length - m_), is_live[r] = true;
  }

  // A column whose squared distance from the earlier ones is under 64·`rounding` is left out.
  void solve(Real ridge, Real rounding) {
    // Cholesky's method takes the rows [ΦᴴΦ ΦᴴY I] to [Lᴴ L⁻¹ΦᴴY L⁻¹].
    const Matrix<Scalar> whitened = table_.from(0, padded_), whitener = whitened.from(0, width_);
    clear(table_.at, rows_ * table_.stride);
    inner_products(table_.transposed(), columns, columns, rows_, rows_, length, true);
    inner_products(whitened.transposed(), signals, columns, count_, rows_, length);
    for (Index r = 0; r < rows_; ++r)
      whitener[r][r] = from_real<Scalar>(1);
    cholesky(
        table_, rows_, ridge, [&](Index k) { return padded_ + width_ + padded<Scalar>(k + 1); },
        [&](Index k, Real pivot) { return is_live[k] &= pivot > 64 * rounding; });
    multiply(coefficients, whitener.adjoint(), whitened, rows_, rows_, width_);
    find_residual();
    sum_down(inflation, whitener.at, table_.stride, rows_, padded_, [](auto c) { return abs2(c); });
    if (is_plain())
      return;
    clear(pull_.at, rows_ * width_);
    inner_products(pull_.transposed(), residual, columns, count_, rows_, length);
    each(rows_ * width_, [=, pull = pull_.at, x = coefficients.at](Index t) {
      store(pull[t], pull[t] - x[t] * ridge);
    });
    multiply(whitened, whitener, pull_, rows_, rows_, width_);
    multiply(coefficients, whitener.adjoint(), whitened, rows_, rows_, width_, Update::kAdd);
    find_residual();
  }

  bool is_plain() const { return largest(inflation, rows_).value < kPlainInflation; }

  void find_residual() {
    copy(residual.at, signals.at, count_ * length);
    multiply(residual, coefficients.transposed(), columns, count_, rows_, length,
             Update::kSubtract);
  }

  Real misfit() const { return energy(residual.at, count_ * length); }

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
};

} // namespace mmv
