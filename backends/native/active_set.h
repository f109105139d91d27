// Lawson and Hanson's method for one signal. mmv_gpu/_linalg/nonnegative.py defines it.
#pragma once

#include <limits>

#include "scalars.h"

namespace mmv {

// What the signals of one problem and channel share.
template <class Real> struct System {
  const Real *gram;    // (rows, rows)
  const Real *weights; // null if no sum is prescribed
  Real total;          // of the weighted entries
};

// The entries that are not held at zero are "free". LDLᵀ is the Gram matrix of their columns.
template <class Real> class ActiveSet {
public:
  Real *const x, *const descent; // (rows,) each
  Index *const free;             // (count,)
  Index count = 0;

  ActiveSet(Index rows, Index most_free, double rounding, Arena &arena)
      : x(arena.take<Real>(rows)), descent(arena.take<Real>(rows)),
        free(arena.take<Index>(most_free)), rows_(rows), most_free_(most_free),
        rounding_(Real(rounding)), lower_(arena.take<Real>(most_free * most_free)),
        excess_(arena.take<Real>(rows)) {
    for (Real **vector : {&distances_, &inverses_, &step_, &along_, &scaled_, &shares_})
      *vector = arena.take<Real>(most_free);
  }

  // Forgets the factor, so that no signal's rounding depends on the one before.
  void use(const System<Real> &system) {
    system_ = system;
    factored_ = 0;
  }

  // Takes up `start` (null for zeros), without its entries that are negative or not `allowed`
  // (null for all); at most `most_free` may remain. Returns whether it lost any.
  bool begin(const Real *start, const Real *first_descent, const bool *allowed) {
    allowed_ = allowed;
    if (start)
      copy(x, start, rows_);
    else
      clear(x, rows_);
    copy(descent, first_descent, rows_);
    bool has_lost = false;
    for (Index r = 0; start && r < rows_; ++r) {
      if (x[r] < 0 || (x[r] > 0 && !is_allowed(r))) {
        hold_at_zero(r);
        has_lost = true;
      }
    }
    // The factor of the last fit is kept for the entries that are free in this one too.
    count = factored_;
    remove_zeros();
    copy(excess_, x, rows_);
    for (Index i = 0; i < count; ++i)
      excess_[free[i]] = 0;
    for (Index r = 0; start && r < rows_; ++r)
      if (excess_[r] > 0)
        free[count++] = r;
    return has_lost;
  }

  // Whether the fit is the optimum over its free entries, to within `slack`.
  bool is_stationary(Real slack) const {
    const Real price = multiplier();
    Real surplus = -system_.total;
    for (Index i = 0; i < count; ++i) {
      const Real weight = system_.weights ? system_.weights[free[i]] : 0;
      if (std::abs(descent[free[i]] - price * weight) > slack)
        return false;
      surplus += weight * x[free[i]];
    }
    return std::abs(surplus) <= rounding_ * system_.total;
  }

  // To the optimum over some of the free entries, by dropping the negative ones until none is left.
  void settle() {
    if (system_.weights && count == 0)
      release_any();
    while (count > 0) {
      extend_factor();
      substitute(step_, descent);
      finish_step();
      move(1);
      if (!drop_negative())
        return;
    }
  }

  // From there to the optimum over all, by freeing one entry at a time. A correlation of up to
  // `slack` counts as zero. Returns whether any entry was freed.
  template <class Stop> bool improve(Real slack, Index steps, Stop &stop) {
    error_ = 0;
    bool has_moved = false;
    for (; steps > 0 && count < most_free_; --steps) {
      const Largest<Real> worst = most_violated();
      const bool has_excess = worst.place >= 0 && worst.value > slack + error_;
      if (!has_excess || !enter(worst.place, worst.value))
        break;
      has_moved = true;
      if (count > kRowsOfAQuickStep && stop())
        break;
    }
    return has_moved;
  }

  // The sum's Lagrange multiplier: at an optimum, descent = multiplier·weights on the free entries.
  Real multiplier() const {
    if (!system_.weights)
      return 0;
    Real sum = 0;
    for (Index i = 0; i < count; ++i)
      sum += x[free[i]] * descent[free[i]];
    return sum / system_.total;
  }

  // Makes `lower` and `inverse` cover all the free entries.
  void extend_factor() {
    for (; factored_ < count; ++factored_) {
      const Index i = factored_;
      const Real *products = gram_row(free[i]);
      Real *row = lower_ + i * most_free_;
      Real distance = products[free[i]];
      for (Index k = 0; k < i; ++k) {
        scaled_[k] = products[free[k]] - dot(lower(k), scaled_, k);
        row[k] = scaled_[k] * inverses_[k];
        distance -= row[k] * scaled_[k];
      }
      distances_[i] = at_least(distance, least_distance(free[i]));
      inverses_[i] = 1 / distances_[i];
    }
  }

  const Real *lower(Index i) const { return lower_ + i * most_free_; } // row i of L
  Real inverse(Index i) const { return inverses_[i]; }                 // 1/Dᵢ

  // out = L⁻¹ times the free entries of `vector`.
  void substitute(Real *out, const Real *vector) const {
    for (Index i = 0; i < count; ++i)
      out[i] = vector[free[i]] - dot(lower(i), out, i);
  }

private:
  static constexpr Index kRowsOfAQuickStep = 64;
  static constexpr Index kEntriesForARemoval = 16; // a new factor costs one for each so many
  static constexpr Index kShortRow = 8; // a vector loop costs more to set up than so many terms
  const Index rows_, most_free_;
  const Real rounding_;
  Real *const lower_, *const excess_;
  Real *distances_, *inverses_, *step_, *along_, *scaled_, *shares_;
  System<Real> system_{};
  const bool *allowed_ = nullptr;
  Index factored_ = 0; // the first so many free entries are in the factor
  Real error_ = 0;     // a bound on the rounding that the moves have left in `descent`

  static Real dot(const Real *a, const Real *b, Index length) {
    if (length > kShortRow)
      return total<Real>(length, [=](Index t) { return a[t] * b[t]; });
    Real sum = 0;
    for (Index t = 0; t < length; ++t)
      sum += a[t] * b[t];
    return sum;
  }

  const Real *gram_row(Index r) const { return system_.gram + r * rows_; }
  Real least_distance(Index r) const { return rounding_ * at_least(gram_row(r)[r], Real(1)); }
  bool is_allowed(Index r) const { return !allowed_ || allowed_[r]; }

  // A sum needs one entry to begin with.
  void release_any() {
    for (Index r = 0; r < rows_ && count == 0; ++r)
      if (is_allowed(r) && system_.weights[r] > 0)
        free[count++] = r;
  }

  void hold_at_zero(Index r) {
    each(rows_,
         [out = descent, value = x[r], row = gram_row(r)](Index t) { out[t] += value * row[t]; });
    x[r] = 0;
  }

  // Returns whether any free entry was not positive.
  bool drop_negative() {
    const Index before = count;
    for (Index i = 0; i < count; ++i)
      if (x[free[i]] < 0)
        hold_at_zero(free[i]);
    remove_zeros();
    return count < before;
  }

  // From the free entries, which the factor covers. With many it is quicker made anew.
  void remove_zeros() {
    Index zeros = 0;
    for (Index i = 0; i < count; ++i)
      zeros += x[free[i]] == 0;
    if (zeros <= 1 + count / kEntriesForARemoval) {
      for (Index i = count; i-- > 0;)
        if (x[free[i]] == 0)
          remove(i);
      return;
    }
    const Index before = count;
    count = 0;
    for (Index i = 0; i < before; ++i) {
      if (x[free[i]] == 0)
        factored_ = at_most(factored_, i);
      else
        free[count++] = free[i];
    }
  }

  Largest<Real> most_violated() {
    const Real *weights = system_.weights ? system_.weights : x;
    each(rows_, [out = excess_, x = x, descent = descent, weights, price = multiplier()](Index r) {
      const Real excess = descent[r] - price * weights[r];
      out[r] = x[r] == 0 ? excess : 0;
    });
    for (Index r = 0; allowed_ && r < rows_; ++r)
      excess_[r] = allowed_[r] ? excess_[r] : 0;
    return largest(excess_, rows_);
  }

  // Of the `excess` of the last free entry, which has called for `step_`. A column that is a
  // combination of the other free ones has that combination of their errors for an excess. The step
  // is along the same combination, and to follow it would make the fit grow without bound.
  bool is_only_rounding(Real excess) const {
    const Index last = count - 1;
    if (!(step_[last] > 0))
      return true;
    if (distances_[last] > least_distance(free[last]))
      return false;
    Real length = 0;
    for (Index i = 0; i < count; ++i)
      length += std::abs(step_[i]);
    return excess <= error_ * length / step_[last];
  }

  // Frees entry `r`, and moves to the new optimum, holding at zero those that get there on the way.
  // Returns false if its `excess` was only rounding.
  bool enter(Index r, Real excess) {
    free[count++] = r;
    extend_factor();
    for (;;) {
      // The other free entries have no excess, so L⁻¹ leaves this vector as it is.
      clear(step_, count);
      step_[count - 1] = excess;
      finish_step();
      if (x[r] == 0 && is_only_rounding(excess)) {
        factored_ = --count;
        return false;
      }
      Real share = 1;
      Index blocking = -1;
      for (Index i = 0; i < count; ++i) {
        if (x[free[i]] + share * step_[i] < 0) {
          share = x[free[i]] / -step_[i];
          blocking = i;
        }
      }
      move(share);
      if (blocking >= 0)
        x[free[blocking]] = 0;
      for (Index i = count; i-- > 0;)
        if (x[free[i]] <= 0)
          remove(i);
      if (blocking < 0 || x[r] == 0)
        return true;
      excess *= 1 - share;
    }
  }

  // Holds the free entry in place `i` at zero. The rows of L after it take up its column, by the
  // rank-one update C1 of Gill, Golub, Murray and Saunders (1974).
  void remove(Index i) {
    x[free[i]] = 0;
    Real weight = distances_[i];
    for (Index k = i + 1; k < count; ++k) {
      const Real *before = lower(k);
      Real *after = lower_ + (k - 1) * most_free_;
      Real rest = before[i];
      copy(after, before, i);
      for (Index j = i + 1; j < k; ++j) {
        rest -= scaled_[j] * before[j];
        after[j - 1] = before[j] + shares_[j] * rest;
      }
      distances_[k - 1] = distances_[k] + weight * rest * rest;
      inverses_[k - 1] = 1 / distances_[k - 1];
      scaled_[k] = rest;
      shares_[k] = rest * weight * inverses_[k - 1];
      weight *= distances_[k] * inverses_[k - 1];
      free[k - 1] = free[k];
    }
    factored_ = --count;
  }

  // From `step_` = L⁻¹·descent to the step to the optimum over the free entries, of any sign.
  void finish_step() {
    if (system_.weights) {
      substitute(along_, system_.weights);
      Real surplus = -system_.total;
      Real reach = 0;
      for (Index i = 0; i < count; ++i) {
        surplus += system_.weights[free[i]] * x[free[i]] + along_[i] * inverses_[i] * step_[i];
        reach += along_[i] * inverses_[i] * along_[i];
      }
      const Real price = surplus / reach;
      for (Index i = 0; i < count; ++i)
        step_[i] -= price * along_[i];
    }
    for (Index i = 0; i < count; ++i)
      step_[i] *= inverses_[i];
    for (Index i = count; i-- > 1;) {
      const Real value = step_[i];
      const Real *row = lower(i);
      if (i > kShortRow)
        each(i, [=, step = step_](Index k) { step[k] -= value * row[k]; });
      else
        each_in_turn(i, [=, step = step_](Index k) { step[k] -= value * row[k]; });
    }
  }

  void move(Real share) {
    for (Index i = 0; i < count; ++i) {
      step_[i] *= share;
      x[free[i]] += step_[i];
      error_ += std::numeric_limits<Real>::epsilon() * std::abs(step_[i]);
    }
    add_rows(
        descent, rows_, count, [&](Index i) { return -step_[i]; },
        [&](Index i) { return gram_row(free[i]); });
  }
};

} // namespace mmv
