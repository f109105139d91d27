// Whether each row of a tall problem is a sample of its own, as the count assumes here.
// `independent_samples` and `true_dimensions` in mmv_gpu deal with the problems that fail this.
#pragma once

#include "survey.h"

namespace mmv {

template <class Scalar> class Samples {
  using Wide = InDouble<Scalar>;
  static constexpr double kNegligibleEnergy = 1e-11;

public:
  Samples(const Surveyed &phi, Index signals, Arena &arena)
      : phi_(phi), signals_(signals), part_(arena.take<Scalar>(phi.sample_length())),
        inside_(arena.take<Scalar>(phi.sample_stride())) {}

  bool are_plain(Matrix<Wide> y, Matrix<Wide> residual, double misfit) const {
    return are_distinct(y) && leaves_the_range(residual, misfit);
  }

private:
  const Surveyed &phi_;
  const Index signals_;
  Scalar *part_, *inside_;

  // No row is zero, and not all are repeated, as the first is not.
  bool are_distinct(Matrix<Wide> y) const {
    for (Index i = 0; i < phi_.m; ++i) {
      const double apart =
          total<double>(signals_, [&](Index j) { return abs2(y[i][j] - y[0][j]); });
      if (energy(y[i], signals_) < 1e-22 || (i > 0 && apart < 1e-22))
        return false;
    }
    return true;
  }

  // Shown for the first signal on the survey's sample, whose factor errs towards the range.
  bool leaves_the_range(Matrix<Wide> residual, double misfit) const {
    const Index length = phi_.sample_length(), stride = phi_.sample_stride(), n = phi_.n;
    const double unit = 1 / std::sqrt(misfit);
    for (Index i = 0; i < length; ++i)
      part_[i] = rounded<Scalar>(conjugate(residual[i * phi_.m / length][0]) * unit);
    multiply<Scalar>({inside_}, {part_}, view<Scalar>(phi_.sample, stride), 1, length, stride);
    const auto factor = view<Scalar>(phi_.factor, stride);
    for (Index k = 0; k < n; ++k) {
      const Scalar known = inside_[k] = inside_[k] * (1 / real_part(factor[k][k]));
      each(n - k - 1, [=, rest = inside_ + k + 1, row = factor[k] + k + 1](Index t) {
        store(rest[t], rest[t] - known * row[t]);
      });
    }
    const double whole = energy(part_, length), outside = whole - energy(inside_, n);
    return outside > 0.01 * whole && outside * misfit > kNegligibleEnergy;
  }
};

} // namespace mmv
