// One problem's fit on some groups, at unit scale and in double precision: `State.fitted` of
// mmv_gpu/_methods/auto/state.py, straight from the caller's arrays.
#pragma once

#include "columns.h"
#include "nonnegative.h"
#include "regression.h"
#include "survey.h"

namespace mmv {

template <class Scalar, class Stop> class Fit {
public:
  Regression<Scalar> regression; // whose signals the caller sets
  Index *groups;                 // (width): -1 where the constraints have emptied a slot
  double *losses;                // the rise of the misfit without each; 0 in such a slot
  Index matrix = 0;              // which Φ of a stack, for the caller to set
  Index width = 0, count = 0;
  double misfit = 1, free_misfit = 1; // with and without the constraints
  double gain = 0;                    // of the best group left out, for the caller to set

  Fit(const Surveyed &phi, Index signals, Index most, bool nonnegative, Arena &arena, Stop &stop)
      : regression(phi.m, most * phi.size, signals, arena), phi_(phi), m_(phi.m), size_(phi.size),
        signals_(signals), stride_(padded<Scalar>(signals)), nonnegative_(nonnegative),
        rounding_(4 * 0x1p-52 * double(std::clamp<Index>(at_most(phi.m, phi.n), 16, 1000))),
        signs_(signs_task(signals, nonnegative * most * size_)), active_set_(signs_, arena, stop) {
    const Index rows = most * size_, order = padded<Scalar>(at_most(signals, m_));
    groups = arena.take<Index>(most);
    losses = arena.take<double>(most);
    places_ = arena.take<Index>(rows);
    scales_ = arena.take<double>(rows);
    block_ = {arena.take<Scalar>(size_ * (kLargestGroup + stride_)), kLargestGroup + stride_};
    covariance_ = {arena.take<Scalar>(order * order), order};
    for (double **table : {&start_, &answer_, &descent_})
      *table = arena.take<double>(signals * signs_.rows);
    signs_.gram = gram_ = arena.take<double>(signs_.rows * signs_.rows);
    signs_.slack = slack_ = arena.take<double>(signals);
    signs_.gains = arena.take<double>(signals);
    signs_.start = start_, signs_.answer = answer_, signs_.descent = descent_;
  }

  void clear_rows() { width = count = 0, misfit = 1; }

  // On the `chosen` groups. Returns whether they are independent.
  bool on(const Index *chosen, Index slots) {
    width = 0, concentration_ = 0;
    for (Index slot = 0; slot < slots; ++slot)
      if (chosen[slot] >= 0)
        groups[width++] = chosen[slot];
    const Index rows = width * size_;
    regression.begin(rows);
    with_type<Scalar>(phi_.phi, phi_.is_double,
                      [&](auto *phi) { gather(phi + matrix * m_ * phi_.n); });
    regression.solve(0, rounding_);
    free_misfit = misfit = regression.misfit();
    if constexpr (std::is_same_v<Scalar, double>)
      if (nonnegative_ && has_negative_entry())
        constrain();
    count = 0;
    for (Index slot = 0; slot < width; ++slot) {
      losses[slot] = loss_of(slot * size_);
      groups[slot] = nonnegative_ && losses[slot] == 0 ? -1 : groups[slot];
      count += groups[slot] >= 0;
    }
    return std::all_of(regression.is_live, regression.is_live + rows, [](bool is) { return is; });
  }

  // Calls `body(slot)` for each slot in use.
  template <class Body> void each_slot(Body body) const {
    for (Index slot = 0; slot < width; ++slot)
      if (groups[slot] >= 0)
        body(slot);
  }

  double least_loss() const {
    double least = HUGE_VAL;
    each_slot([&](Index slot) { least = at_most(losses[slot], least); });
    return least;
  }

  // Σλ²/(Σλ)² of the residual's covariance; from 1/J to 1 for rank one.
  double concentration() {
    if (concentration_ > 0 || signals_ == 1)
      return signals_ == 1 ? 1 : concentration_;
    const Index order = at_most(signals_, m_);
    const Matrix<Scalar> residual = regression.residual;
    if (signals_ > m_)
      upper_gram(covariance_, residual, m_, signals_, regression.length);
    else
      inner_products(covariance_.transposed(), residual, residual, order, order, regression.length,
                     true);
    double squares = 0;
    for (Index r = 0; r < order; ++r)
      squares += 2 * energy(covariance_[r] + r, order - r) - abs2(covariance_[r][r]);
    return concentration_ = at_least(squares / (misfit * misfit), 1.0 / signals_);
  }

  // Whether a chosen group may have a direction under a fifth of its strongest, which is where
  // mmv_gpu/_call/weak_directions.py begins to look.
  bool may_have_weak_direction() {
    bool may = false;
    each_slot([&](Index slot) {
      const auto [least, most] = std::minmax_element(scales_ + slot * size_, //
                                                     scales_ + (slot + 1) * size_);
      const Matrix<Scalar> own = regression.columns.from(slot * size_, 0);
      clear(block_.at, size_ * block_.stride);
      inner_products(block_, own, own, size_, size_, regression.length);
      double squares = 0; // their root bounds the largest eigenvalue
      for (Index a = 0; a < size_; ++a)
        squares += energy(block_[a], size_);
      may |= !exceeds(block_, size_, 0.04 * std::sqrt(squares) * abs2(*most / *least));
    });
    return may;
  }

private:
  const Surveyed &phi_;
  const Index m_, size_, signals_, stride_;
  const bool nonnegative_;
  const double rounding_;
  ActiveSetTask signs_;
  ActiveSet<double, Stop> active_set_;
  Index *places_;
  double *scales_, *gram_, *start_, *answer_, *descent_, *slack_, concentration_ = 0;
  Matrix<Scalar> block_, covariance_;

  static ActiveSetTask signs_task(Index signals, Index rows) {
    ActiveSetTask task{};
    task.signals = task.block = signals, task.rows = rows;
    return task;
  }

  template <class Given> void gather(const Given *phi) {
    const Index rows = width * size_, *places = places_;
    const double *scales = scales_;
    for (Index r = 0; r < rows; ++r) {
      places_[r] = groups[r / size_] * size_ + r % size_;
      scales_[r] = phi_.scale[places_[r]];
    }
    const Matrix<Scalar> columns = regression.columns, kept = view<Scalar>(phi_.columns, m_);
    if (kept.at)
      for (Index r = 0; r < rows; ++r)
        copy(columns[r], kept[places[r]], m_);
    else
      for (Index i = 0; i < m_; ++i, phi += phi_.n)
        for (Index r = 0; r < rows; ++r)
          columns[r][i] = rounded<Scalar>(phi[places[r]]) * scales[r];
  }

  // tr(Xᴴ D⁻¹ X) for the group's coefficients X and its block D of the inverse Gram matrix.
  double loss_of(Index first) {
    if (size_ == 1)
      return energy(regression.coefficients[first], stride_) / regression.inflation[first];
    for (Index a = 0; a < size_; ++a) {
      clear(block_[a], kLargestGroup);
      for (Index b = a; b < size_; ++b)
        block_[a][b] = regression.inverse_at(first + a, first + b);
      copy(block_[a] + kLargestGroup, regression.coefficients[first + a], stride_);
    }
    cholesky(
        block_, size_, 0, [&](Index) { return block_.stride; },
        [](Index, double pivot) { return pivot > 0; });
    double loss = 0;
    for (Index a = 0; a < size_; ++a)
      loss += energy(block_[a] + kLargestGroup, stride_);
    return loss;
  }

  bool has_negative_entry() const {
    const double *x = regression.coefficients.at;
    return std::any_of(x, x + width * size_ * stride_, [](double entry) { return entry < 0; });
  }

  // As `nonnegative_least_squares`, whose second pass only nearly dependent columns need.
  void constrain() {
    const Index rows = signs_.rows = width * size_;
    const Matrix<double> columns = regression.columns, descent{descent_, rows};
    signs_.most_steps = 50 + 10 * rows, signs_.rounding = rounding_;
    inner_products({gram_, rows}, columns, columns, rows, rows, regression.length);
    for (Index j = 0; j < signals_; ++j)
      slack_[j] = rounding_ * std::sqrt(energy(regression.signals[j], m_));
    for (int pass = 0; pass < (regression.is_plain() ? 1 : 2); ++pass) {
      signs_.is_stationary = pass == 0;
      inner_products(descent, regression.residual, columns, signals_, rows, regression.length);
      transpose({start_, rows}, regression.coefficients, rows, signals_);
      active_set_.solve(0);
      transpose(regression.coefficients, {answer_, rows}, signals_, rows);
      regression.find_residual();
    }
    misfit = regression.misfit();
  }
};

} // namespace mmv
