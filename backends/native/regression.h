// Ridge regression of one channel's signals on a few columns, on a core.
#pragma once

#include "cholesky.h"
#include "fit_task.h"
#include "inner_products.h"

namespace mmv {

template <class Scalar> class Regression {
  // The largest diagonal entry of the inverse Gram matrix that needs no refinement.
  static constexpr double kPlainInflation = 20;

public:
  Regression(const LeastSquaresTask<Scalar> &task, Arena &arena)
      : task_(task), m_(task.m), count_(task.signals), length_(padded<Scalar>(m_)),
        width_(padded<Scalar>(count_)) {
    const Index rows = padded<Scalar>(task.width * task.size);
    const Index order = task.measures_spread * padded<Scalar>(at_most(count_, m_));
    // A cache line more, lest all columns compete for the same sets.
    columns_ = {arena.take<Scalar>(rows * (length_ + 8)), length_ + 8};
    residual_ = {arena.take<Scalar>(count_ * length_), length_};
    table_.at = arena.take<Scalar>(rows * (2 * rows + width_));
    coefficients_ = {arena.take<Scalar>(rows * width_), width_};
    step_ = {arena.take<Scalar>(rows * width_), width_};
    covariance_ = {arena.take<Scalar>(order * order), order};
    is_live_ = arena.take<bool>(rows);
    inflation_ = arena.take<double>(rows);
  }

  // Returns, for each row, whether it is in use and independent of those before it.
  const bool *solve(const Channel<Scalar> &at) {
    rows_ = at.rows;
    padded_ = padded<Scalar>(rows_);
    table_.stride = 2 * padded_ + width_;
    load(at);
    factor(at.ridge);
    take_step(coefficients_);
    if (largest(inflation_, rows_).value >= kPlainInflation)
      refine(at.ridge);
    hand_out(at);
    return is_live_;
  }

  // ‖RRᴴ‖² of the residual R.
  double covariance_energy() {
    const Index order = at_most(count_, m_);
    if (count_ > m_)
      upper_gram(covariance_, residual_, m_, count_, length_);
    else
      inner_products(covariance_.transposed(), residual_, residual_, order, order, length_, true);
    double squares = 0;
    for (Index r = 0; r < order; ++r)
      squares += 2 * energy(covariance_[r] + r, order - r) - abs2(covariance_[r][r]);
    return squares;
  }

private:
  const LeastSquaresTask<Scalar> &task_;
  const Index m_, count_, length_, width_;
  Index rows_ = 0, padded_ = 0;
  Matrix<Scalar> columns_, residual_;  // a row for each, padded with zeros to `length_`
  Matrix<Scalar> coefficients_, step_; // (rows, signals)
  Matrix<Scalar> table_, covariance_;
  bool *is_live_;
  double *inflation_; // the diagonal of the inverse Gram matrix

  Matrix<Scalar> whitened() const { return table_.from(0, padded_); }
  Matrix<Scalar> whitener() const { return table_.from(0, padded_ + width_); }

  void load(const Channel<Scalar> &at) {
    for (Index r = 0; r < rows_; ++r) {
      is_live_[r] = at.places[r] >= 0;
      const Index given = is_live_[r] ? m_ : 0;
      copy(columns_[r], at.columns + at.places[r] * given, given);
      clear(columns_[r] + given, length_ - given);
    }
    read_signals(residual_.at, length_, at.y, task_.y, count_, m_);
    for (Index j = 0; j < count_; ++j)
      clear(residual_[j] + m_, length_ - m_);
  }

  // Cholesky's method takes the rows [ΦᴴΦ ΦᴴY I] to [Lᴴ L⁻¹ΦᴴY L⁻¹].
  void factor(const double *ridge) {
    clear(table_.at, rows_ * table_.stride);
    inner_products(table_.transposed(), columns_, columns_, rows_, rows_, length_, true);
    inner_products(whitened().transposed(), residual_, columns_, count_, rows_, length_);
    for (Index r = 0; r < rows_; ++r) {
      table_[r][r] = table_[r][r] + from_real<Scalar>(ridge[r]);
      whitener()[r][r] = from_real<Scalar>(1);
    }
    cholesky(
        table_, rows_, [&](Index k) { return padded_ + width_ + padded<Scalar>(k + 1); },
        [&](Index k, double pivot) { return is_live_[k] &= pivot > task_.least_pivot; });
    if (rows_ > 0)
      sum_down(inflation_, whitener().at, table_.stride, rows_, padded_,
               [](auto c) { return abs2(c); });
  }

  void take_step(Matrix<Scalar> step) {
    multiply(step, whitener().adjoint(), whitened(), rows_, rows_, width_);
    multiply(residual_, step.transposed(), columns_, count_, rows_, length_, Update::kSubtract);
  }

  // Wins back the digits that were lost in squaring the condition number.
  void refine(const double *ridge) {
    clear(step_.at, rows_ * width_);
    inner_products(step_.transposed(), residual_, columns_, count_, rows_, length_);
    for (Index r = 0; r < rows_; ++r)
      each(width_, [pull = step_[r], x = coefficients_[r], weight = ridge[r]](Index t) {
        store(pull[t], pull[t] - x[t] * weight);
      });
    multiply(whitened(), whitener(), step_, rows_, rows_, width_);
    take_step(step_);
    each(rows_ * width_,
         [x = coefficients_.at, step = step_.at](Index t) { store(x[t], x[t] + step[t]); });
  }

  void hand_out(const Channel<Scalar> &at) const {
    const Index size = task_.size;
    transpose({at.coefficients, task_.width * size}, coefficients_, rows_, count_);
    for (Index j = 0; j < count_; ++j)
      copy(at.residual + j * m_, residual_[j], m_);
    for (Index first = 0; first < rows_; first += size)
      for (Index r = first; r < first + size; ++r)
        for (Index b = 0; b < size; ++b)
          at.inverse_blocks[r * size + b] = inverse_at(first + b, r);
  }

  // An entry of the inverse Gram matrix; the identity's for a column left out.
  Scalar inverse_at(Index a, Index b) const {
    if (a == b)
      return from_real<Scalar>(is_live_[a] ? inflation_[a] : 1);
    Scalar sum{};
    for (Index k = at_least(a, b); k < rows_; ++k)
      sum = sum + conjugate(whitener()[k][a]) * whitener()[k][b];
    return sum;
  }
};

} // namespace mmv
