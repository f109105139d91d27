// The evidence for one group, and the fit without its doubtful groups, for one problem on a CPU.
// mmv_gpu/_core/row_powers.py and evidence.py define them, and derive the formulas.
#pragma once

#include <cstdint>
#include <limits>

#include "cholesky.h"
#include "explained_energy.h"
#include "task.h"

namespace mmv {

// Model in evidence.py: each holds a number for each problem.
template <class Scalar> struct ChanceModels {
  const RealOf<Scalar> *power;
  const RealOf<Scalar> *least_power;
  const RealOf<Scalar> *total;
  const RealOf<Scalar> *samples;
  const RealOf<Scalar> *signals;
  const RealOf<Scalar> *log_prior;
  const RealOf<Scalar> *sparsity;
  const RealOf<Scalar> *vacancy;
  const RealOf<Scalar> *may_hide;
};

template <class Scalar> struct RowChancesTask {
  Index batch;
  const Scalar *matrix;
  Optional<const Scalar *> gram;
  const Scalar *blocks;
  Flag own; // whether each problem has its own matrix and blocks
  Index channels;
  Index signals;
  Index m;
  Index n;
  Index size;
  Index width;
  const Scalar *correlations;
  const Index *groups;
  ChanceModels<Scalar> models;
  const RealOf<Scalar> *most_power;
  Index fixed;
  Flag nonnegative;
  double least_ridge;
  RealOf<Scalar> *chances;
};

// To seven digits for a normal x > 0. Unlike the library's, it vectorises.
inline float rough_log(float x) {
  std::int32_t bits;
  std::memcpy(&bits, &x, 4);
  const std::int32_t exponent = (bits - 0x3f3504f3) >> 23; // leaves a factor from √½ to √2
  bits -= exponent * (1 << 23);
  std::memcpy(&x, &bits, 4);
  const float s = (x - 1) / (x + 1);
  const float t = s * s;
  return float(exponent) * 0.69314718f + s * (2 + t * (2 / 3.f + t * (2 / 5.f + t * (2 / 7.f))));
}

// What turns one problem's gains into odds. Only the nats need all the digits of `Real`.
template <class Real> struct Judge {
  Real signals, samples, log_prior;
  Real noise, typical, shape;

  Real power(Real gain, Real distance, Real most) const {
    const Real seen = (gain * (1 / noise) - 1) / distance;
    return at_most(at_least((signals * seen + shape * typical) * (1 / (signals + shape)), Real(0)),
                   most);
  }

  Real nats(Real gain, Real distance, Real power) const {
    const Real surplus = power * distance;
    return signals / noise * gain * surplus / (1 + surplus);
  }

  float occam(Real distance, Real power, Real most) const {
    const float excess = float(1 + power * distance);
    const float mismatch = float(1 + at_most(typical, most) * distance) / excess;
    const float of_prior = -float(shape) * (mismatch - 1 - rough_log(mismatch));
    const float width = rough_log(float(shape / (signals + shape))) / 2;
    return of_prior - float(signals) * rough_log(excess) + width + float(log_prior);
  }

  float in_unknown_noise(Real nats) const {
    const Real nu = signals * samples;
    return -float(nu) * rough_log(at_least(float(1 - nats * (1 / nu)), 1e-6f));
  }
};

// `without_doubtful`. The slots in use are kept at the front, in their order.
template <class Scalar> class SureFit {
  using Real = RealOf<Scalar>;
  static constexpr Real kEqualPowers = 1000, kCoupled = Real(0.1), kLogSureOdds = Real(2.302585);

public:
  Index count = 0;
  Index *const groups;
  Index *const slots; // where each was among the task's
  Judge<Real> judge{};

  SureFit(const RowChancesTask<Scalar> &task, Arena &arena)
      : groups(arena.take<Index>(task.width)), slots(arena.take<Index>(task.width)), task_(task),
        size_(task.size), most_rows_(padded<Scalar>(task.width * size_)),
        signals_(padded<Scalar>(task.signals)) {
    tables_ = arena.take<Scalar>(task.channels * most_rows_ * (2 * most_rows_ + signals_));
    directions_ = arena.take<Scalar>(task.channels * most_rows_ * most_rows_);
    components_ = arena.take<Scalar>(task.channels * most_rows_ * signals_);
    values_ = {arena.take<Scalar>(most_rows_ * signals_), signals_};
    by_signal_ = {arena.take<Scalar>(task.signals * size_), size_};
    inverse_ = {arena.take<Scalar>(most_rows_ * most_rows_), most_rows_};
    coupling_ = {arena.take<Real>(most_rows_ * most_rows_), most_rows_};
    for (Real **line : {&powers_, &distances_, &gains_, &positive_gains_, &log_odds_, &logs_})
      *line = arena.take<Real>(most_rows_);
  }

  // `products(c, slot)` gives the Gram matrix's rows for one of the task's slots.
  template <class Products, class Stop> void find(Index problem, Products products, Stop &stop) {
    const auto &models = task_.models;
    problem_ = problem;
    judge = {models.signals[problem], models.samples[problem], models.log_prior[problem], 1, 1, 1};
    count = 0;
    for (Index slot = 0; slot < task_.width; ++slot)
      if (const Index group = task_.groups[problem * task_.width + slot]; group >= 0) {
        groups[count] = group;
        slots[count] = slot;
        powers_[count++] = at_most(models.power[problem], task_.most_power[group]);
      }
    for (bool is_first = true; !stop(); is_first = false) {
      fit(products);
      learn_prior();
      if (!drop_doubtful() && !is_first)
        return;
    }
  }

  Index rows() const { return count * size_; }
  // L⁻¹, and the adjoint of Y's coordinates (rows, signals).
  Matrix<Scalar> whitener(Index c) const { return table(c).from(0, padded_ + signals_); }
  Matrix<Scalar> coordinates(Index c) const { return table(c).from(0, padded_); }
  // The adjoints of `own_directions`, and of Y's components along them.
  Matrix<Scalar> directions(Index c) const {
    return {directions_ + c * most_rows_ * most_rows_, padded_};
  }
  Matrix<Scalar> components(Index c) const {
    return {components_ + c * most_rows_ * signals_, signals_};
  }

  void find_components(Index c) const {
    multiply(components(c), directions(c).adjoint(), coordinates(c), rows(), rows(), signals_);
  }

  // Gram and Schmidt's method on each slot's columns of L⁻¹.
  void find_directions(Index c) const {
    const Matrix<Scalar> out = directions(c);
    for (Index k = 0; k < rows(); ++k)
      copy(out[k], whitener(c)[k], padded_);
    for (Index r = 0; r < rows() && size_ > 1; ++r)
      for (Index earlier = r - r % size_; earlier < r; ++earlier) {
        Scalar product{};
        Real square = 0;
        for (Index k = 0; k < rows(); ++k) {
          product = product + conjugate(out[k][earlier]) * out[k][r];
          square += abs2(out[k][earlier]);
        }
        for (Index k = 0; k < rows(); ++k)
          out[k][r] = out[k][r] - out[k][earlier] * product * (1 / square);
      }
    if (count == 0)
      return;
    Real *scales = logs_;
    sum_down(scales, out.at, out.stride, rows(), rows(), [](Scalar x) { return abs2(x); });
    each(rows(), [=](Index r) { scales[r] = 1 / sqrt(scales[r]); });
    for (Index k = 0; k < rows(); ++k)
      each(rows(), [=, row = out[k]](Index r) { store(row[r], row[r] * scales[r]); });
  }

private:
  const RowChancesTask<Scalar> &task_;
  const Index size_, most_rows_, signals_;
  Index problem_ = 0, padded_ = 0;
  Scalar *tables_, *directions_, *components_;
  Matrix<Scalar> values_, by_signal_, inverse_;
  Matrix<Real> coupling_;
  Real *powers_, *distances_, *gains_, *positive_gains_, *log_odds_, *logs_;

  Matrix<Scalar> table(Index c) const {
    return {tables_ + c * most_rows_ * (2 * most_rows_ + signals_), 2 * padded_ + signals_};
  }

  Real ridge(Index slot) const {
    const Real least = Real(task_.least_ridge);
    return at_least(1 / at_least(powers_[slot], least), least);
  }

  // The noise, and each slot's distance and its gain without a ridge.
  template <class Products> void fit(Products products) {
    padded_ = padded<Scalar>(rows());
    for (Real *line : {distances_, gains_, positive_gains_})
      clear(line, count);
    Real misfit = task_.models.total[problem_];
    for (Index c = 0; c < task_.channels && count > 0; ++c) {
      factor(c, products);
      for (Index r = 0; r < rows(); ++r)
        misfit -= energy(coordinates(c)[r], signals_);
      multiply(values_, whitener(c).adjoint(), coordinates(c), rows(), rows(), signals_);
      measure_slots(c);
    }
    judge.noise = at_least(misfit, Real(1e-30)) / judge.samples;
    for (Index slot = 0; slot < count; ++slot) {
      const Real with_ridge = Real(task_.channels * size_) / distances_[slot];
      const Real least = std::numeric_limits<Real>::epsilon() * ridge(slot);
      distances_[slot] = at_least(with_ridge - ridge(slot), least);
      const Real without_ridge = (distances_[slot] + ridge(slot)) / distances_[slot];
      gains_[slot] *= without_ridge;
      positive_gains_[slot] *= without_ridge;
    }
  }

  // Cholesky's method takes the rows [G, correlationsᴴ, I] to [Lᴴ, coordinatesᴴ, L⁻¹].
  template <class Products> void factor(Index c, Products products) {
    const Matrix<Scalar> out = table(c);
    const Scalar *correlations =
        task_.correlations + (problem_ * task_.channels + c) * task_.signals * task_.n;
    clear(out.at, rows() * out.stride);
    for (Index slot = 0, r = 0; slot < count; ++slot)
      for (Index a = 0; a < size_; ++a, ++r) {
        const Scalar *row = products(c, slots[slot])[a];
        for (Index b = 0; b < size_; ++b)
          for (Index other = slot; other < count; ++other)
            out[r][other * size_ + b] = row[groups[other] * size_ + b];
        out[r][r] = out[r][r] + from_real<Scalar>(ridge(slot));
        for (Index j = 0; j < task_.signals; ++j)
          coordinates(c)[r][j] = conjugate(correlations[j * task_.n + groups[slot] * size_ + a]);
        whitener(c)[r][r] = from_real<Scalar>(1);
      }
    cholesky(
        out, rows(), [&](Index k) { return padded_ + signals_ + padded<Scalar>(k + 1); },
        [](Index, Real) { return true; });
  }

  // Adds one channel's diagonal of H to `distances_`, and its slots' losses to the gains.
  void measure_slots(Index c) {
    const Matrix<Scalar> root = whitener(c);
    Real *diagonal = logs_;
    sum_down(diagonal, root.at, root.stride, rows(), padded_, [](Scalar x) { return abs2(x); });
    for (Index slot = 0; slot < count; ++slot) {
      const Index first = slot * size_;
      Scalar block[kLargestGroup * kLargestGroup];
      for (Index a = 0; a < size_; ++a) {
        distances_[slot] += diagonal[first + a];
        block[a * size_ + a] = from_real<Scalar>(diagonal[first + a]);
        for (Index b = a + 1; b < size_; ++b) {
          Scalar sum{};
          for (Index k = first + b; k < rows(); ++k)
            sum = sum + conjugate(root[k][first + a]) * root[k][first + b];
          block[a * size_ + b] = sum;
          block[b * size_ + a] = conjugate(sum);
        }
      }
      transpose(by_signal_, values_.from(first, 0).conjugated(), size_, task_.signals);
      const auto loss = [&](int sign) {
        return explained_energy(by_signal_.at, task_.signals, size_, block, size_, Real(1e-30),
                                sign);
      };
      const Real whole = loss(0);
      gains_[slot] += whole;
      positive_gains_[slot] += task_.nonnegative ? loss(1) : whole;
    }
  }

  void learn_prior() {
    const Real slots_used = Real(at_least(count, Index(1)));
    const auto mean = [&](auto term) { return total<Real>(count, term) / slots_used; };
    Real *logs = logs_;
    each(count, [&](Index s) {
      logs[s] = rough_log(at_least(float(gains_[s] / judge.noise / distances_[s]), 1.f));
    });
    const Real centre = mean([=](Index s) { return logs[s]; });
    const Real variance = mean([=](Index s) { return abs2(logs[s] - centre); });
    const Real n = judge.signals;
    const Real chance = (1 / n + 1 / (2 * n * n)) * (1 + 2 * sqrt(2 / slots_used));
    Real arithmetic = 1, harmonic = 1;
    if (variance > chance) {
      const Real share = sqrt(1 - chance / variance);
      const auto moment = [&](Real order) {
        return at_least(mean([=](Index s) { return exp(order * (logs[s] - centre)); }), Real(1));
      };
      arithmetic = moment(share);
      harmonic = 1 / moment(-share);
    }
    judge.shape = 1 / at_least(-2 * log(harmonic), 1 / kEqualPowers);
    judge.typical = at_least(task_.models.power[problem_] * harmonic / arithmetic,
                             task_.models.least_power[problem_]);
  }

  // Also gives each slot the power that has been learnt. Returns whether any was doubtful.
  bool drop_doubtful() {
    const Real for_signs = task_.nonnegative ? 2 * judge.signals * Real(0.69314718) : 0;
    each(count, [&](Index s) {
      const Real most = task_.most_power[groups[s]];
      powers_[s] = judge.power(positive_gains_[s], distances_[s], most);
      const Real nats = judge.nats(positive_gains_[s], distances_[s], powers_[s]);
      log_odds_[s] =
          judge.occam(distances_[s], powers_[s], most) + for_signs - judge.in_unknown_noise(-nats);
    });
    const auto is_doubtful = [&](Index s) {
      return slots[s] >= task_.fixed && log_odds_[s] < kLogSureOdds;
    };
    Index doubtful = 0;
    for (Index s = 0; s < count; ++s)
      doubtful += is_doubtful(s);
    if (doubtful > 1)
      find_coupling();
    Real *leaves = gains_;
    for (Index s = 0; s < count; ++s) {
      leaves[s] = is_doubtful(s);
      for (Index other = 0; other < count && doubtful > 1 && leaves[s] > 0; ++other)
        if (is_doubtful(other) && log_odds_[other] < log_odds_[s] && coupling_[s][other] > kCoupled)
          leaves[s] = 0;
    }
    const Index before = count;
    count = 0;
    for (Index s = 0; s < before; ++s)
      if (leaves[s] == 0) {
        groups[count] = groups[s];
        slots[count] = slots[s];
        powers_[count++] = powers_[s];
      }
    return doubtful > 0;
  }

  void find_coupling() {
    const Real share = 1 / Real(task_.channels * size_);
    for (Index s = 0; s < count; ++s)
      clear(coupling_[s], count);
    for (Index c = 0; c < task_.channels; ++c) {
      find_directions(c);
      multiply(inverse_, directions(c).adjoint(), directions(c), rows(), rows(), padded_);
      for (Index r = 0; r < rows(); ++r)
        for (Index b = 0; b < size_; ++b)
          each(count, [=, out = coupling_[r / size_], in = inverse_[r] + b, size = size_](Index s) {
            out[s] += share * abs2(in[s * size]);
          });
    }
  }
};

} // namespace mmv
