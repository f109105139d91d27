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
        inside_(arena.take<Scalar>(phi.sample_stride())), distances_(arena.take<double>(phi.m)),
        places_(arena.take<Index>(phi.sample_length())) {
    for (Index i = 0; places_ && i < phi.sample_length(); ++i)
      places_[i] = i * phi.m / phi.sample_length();
  }

  bool are_plain(Matrix<Wide> y, Matrix<Wide> residual, double misfit) const {
    return are_distinct(y) && leaves_the_range(residual, misfit);
  }

private:
  const Surveyed &phi_;
  const Index signals_;
  Scalar *part_, *inside_;
  double *distances_;
  Index *places_; // of the survey's sample

  // No row is zero, and not all are repeated, as the first is not.
  bool are_distinct(Matrix<Wide> y) const {
    const Index m = phi_.m;
    const auto count_near = [&](auto entry, Index first) {
      clear(distances_, m);
      for (Index j = 0; j < signals_; ++j)
        each(m, [=, out = distances_, at = entry(j)](Index i) { out[i] += abs2(y[j][i] - at); });
      return total<double>(
          m - first, [=, d = distances_ + first](Index i) { return d[i] < 1e-22 ? 1.0 : 0.0; });
    };
    return count_near([](Index) { return Wide{}; }, 0) == 0 &&
           count_near([=](Index j) { return y[j][0]; }, 1) == 0;
  }

  // Shown for the first signal on the survey's sample, whose factor errs towards the range.
  bool leaves_the_range(Matrix<Wide> residual, double misfit) const {
    const Index length = phi_.sample_length(), stride = phi_.sample_stride(), n = phi_.n;
    const double unit = 1 / std::sqrt(misfit);
    for (Index i = 0; i < length; ++i)
      part_[i] = rounded<Scalar>(conjugate(residual[0][places_[i]]) * unit);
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
