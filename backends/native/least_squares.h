// One problem's fit on chosen columns. mmv_gpu/_core/fit.py defines it.
#pragma once

#include <cmath>

#include "least_squares_task.h"
#include "scalars.h"

namespace mmv {

// out[i] = Σ vector·conj(row(i)). `turned` is workspace as long as `vector`.
template <class Scalar, class Row>
void correlate(Scalar *out, const Scalar *vector, Index length, Index count, Row row,
               Scalar *turned) {
  using Real = RealOf<Scalar>;
  constexpr Index kParts = sizeof(Scalar) / sizeof(Real);
  const auto reals = [](const Scalar *values) { return reinterpret_cast<const Real *>(values); };
  for (Index part = 0; part < kParts; ++part) {
    // The imaginary part is the real dot product with −i times the vector.
    if constexpr (kParts == 2)
      if (part == 1)
        each(length, [=](Index t) { store(turned[t], Scalar{vector[t].im, -vector[t].re}); });
    const Real *v = reals(part ? turned : vector);
    for (Index i = 0; i < count; i += 4) {
      const auto at = [&](Index k) { return i + k < count ? i + k : i; };
      const Real *r0 = reals(row(i)), *r1 = reals(row(at(1)));
      const Real *r2 = reals(row(at(2))), *r3 = reals(row(at(3)));
      Real s0 = 0, s1 = 0, s2 = 0, s3 = 0;
#pragma omp simd reduction(+ : s0, s1, s2, s3)
      for (Index t = 0; t < length * kParts; ++t)
        s0 += v[t] * r0[t], s1 += v[t] * r1[t], s2 += v[t] * r2[t], s3 += v[t] * r3[t];
      Real *sums = reinterpret_cast<Real *>(out) + part;
      sums[at(3) * kParts] = s3, sums[at(2) * kParts] = s2;
      sums[at(1) * kParts] = s1, sums[i * kParts] = s0;
    }
  }
}

template <class Scalar, class Stop> class LeastSquares {
  using Real = RealOf<Scalar>;
  // The largest diagonal entry of the inverse Gram matrix that needs no refinement.
  static constexpr Real kPlainInflation = 20;

public:
  using Task = LeastSquaresTask;

  LeastSquares(const Task &task, Arena &arena, Stop &stop)
      : task_(task), m_(task.m), rows_(task.width * task.size), stop_(stop) {
    atoms_ = arena.take<const Scalar *>(rows_);
    slots_ = arena.take<Index>(rows_);
    independent_ = arena.take<bool>(task.width);
    inverse_ = arena.take<Scalar>(rows_ * rows_);
    whitener_ = arena.take<Scalar>(rows_ * rows_);
    pull_ = arena.take<Scalar>(rows_);
    step_ = arena.take<Scalar>(rows_);
    turned_ = arena.take<Scalar>(m_ > rows_ ? m_ : rows_);
  }

  void solve(Index problem) {
    clear(independent_, task_.width);
    for (Index c = 0; c < task_.channels && !stop_(); ++c) {
      const Index channel = problem * task_.channels + c;
      factor(problem, c);
      const bool is_plain = invert(channel) < kPlainInflation;
      for (Index j = channel * task_.signals; j < (channel + 1) * task_.signals && !stop_(); ++j) {
        Scalar *x = static_cast<Scalar *>(task_.coefficients) + j * rows_;
        Scalar *residual = static_cast<Scalar *>(task_.residual) + j * m_;
        clear(x, rows_);
        copy(residual, static_cast<const Scalar *>(task_.y) + j * m_, m_);
        for (int pass = 0; pass < (is_plain ? 1 : 2); ++pass)
          correct(x, residual);
      }
    }
    copy(task_.used + problem * task_.width, independent_, task_.width);
  }

private:
  const Task &task_;
  const Index m_, rows_;
  Stop &stop_;
  Index live_ = 0;       // the independent columns: so many,
  const Scalar **atoms_; // where they are,
  Index *slots_;         // and their places among the rows
  bool *independent_;
  Scalar *inverse_, *whitener_, *pull_, *step_, *turned_;

  auto atoms() const {
    return [atoms = atoms_](Index i) { return atoms[i]; };
  }
  auto rows_of(const Scalar *matrix) const {
    return [matrix, stride = rows_](Index i) { return matrix + i * stride; };
  }

  // The inverse of the Gram matrix's Cholesky factor, bordered by a column at a time.
  void factor(Index problem, Index c) {
    const Index table = task_.places ? c : problem * task_.channels + c;
    const Scalar *columns = static_cast<const Scalar *>(task_.columns);
    live_ = 0;
    for (Index r = 0; r < rows_; ++r) {
      if (!task_.used[problem * task_.width + r / task_.size])
        continue;
      const Index place = task_.places ? task_.places[problem * rows_ + r] : r;
      atoms_[live_] = columns + (table * task_.table_rows + place) * m_;
      correlate(pull_, atoms_[live_], m_, live_ + 1, atoms(), turned_);
      correlate(step_, pull_, live_, live_, rows_of(whitener_), turned_);
      Real distance = real_part(pull_[live_]) + Real(task_.ridge);
      for (Index i = 0; i < live_; ++i)
        distance -= abs2(step_[i]);
      if (!(distance > 64 * task_.rounding))
        continue;
      const Real scale = 1 / std::sqrt(distance);
      Scalar *row = whitener_ + live_ * rows_;
      clear(row, rows_);
      add_rows(row, live_, live_, [&](Index i) { return step_[i] * -scale; }, rows_of(whitener_));
      row[live_] = from_real<Scalar>(scale);
      slots_[live_++] = r;
      independent_[r / task_.size] = true;
    }
  }

  // Forms the inverse Gram matrix and hands out its blocks. Returns its largest entry.
  Real invert(Index channel) {
    const Index size = task_.size;
    Scalar *blocks = static_cast<Scalar *>(task_.inverse_blocks) + channel * rows_ * size;
    clear(blocks, rows_ * size);
    for (Index r = 0; r < rows_; ++r)
      blocks[r * size + r % size] = from_real<Scalar>(1);
    Real inflation = 0;
    for (Index i = 0; i < live_; ++i) {
      Scalar *row = inverse_ + i * rows_;
      const Scalar *below = whitener_ + i * rows_;
      clear(row, i + 1);
      add_rows(
          row, i + 1, live_ - i, [&](Index k) { return conjugate(below[k * rows_ + i]); },
          rows_of(below));
      for (Index k = 0; k < i; ++k)
        inverse_[k * rows_ + i] = conjugate(row[k]);
      const Index first = slots_[i] - slots_[i] % size;
      for (Index k = i; k >= 0 && slots_[k] >= first; --k) {
        blocks[slots_[k] * size + slots_[i] - first] = conjugate(row[k]);
        blocks[slots_[i] * size + slots_[k] - first] = row[k];
      }
      inflation = at_least(real_part(row[i]), inflation);
    }
    return inflation;
  }

  void correct(Scalar *x, Scalar *residual) {
    correlate(pull_, residual, m_, live_, atoms(), turned_);
    clear(step_, live_);
    add_rows(
        step_, live_, live_, [&](Index i) { return pull_[i] - x[slots_[i]] * Real(task_.ridge); },
        rows_of(inverse_));
    for (Index i = 0; i < live_; ++i)
      x[slots_[i]] = x[slots_[i]] + step_[i];
    add_rows(residual, m_, live_, [&](Index i) { return -step_[i]; }, atoms());
  }
};

} // namespace mmv
