// Adding a real row to a tableau in echelon form, and pricing the next, in one pass over it.
// Tableau::sweep_in and price_groups do the same in many passes, for every kind of row.
#pragma once

#include "columns.h"

namespace mmv {

// For complex rows, and on a GPU, there is none.
template <class Scalar, bool = kIsCpu && sizeof(Scalar) == sizeof(RealOf<Scalar>)>
struct ForwardStep {
  static constexpr bool kExists = false;
  SHARED_CODE ForwardStep(const Columns<Scalar> &, Index, Arena &) {}
};

#ifndef __CUDACC__

template <class Real> class ForwardStep<Real, true> {
  static constexpr int kVectors = 4, kLanes = kVectorBytes / sizeof(Real);
  static constexpr Index kStrip = kVectors * kLanes; // the rows must be padded to whole strips

public:
  static constexpr bool kExists = true;

  struct Table {
    Real *entries, *distances, *gains;
    const Real *open;
  };

  ForwardStep(const Columns<Real> &of, Index stride, Arena &arena)
      : n_(of.n), signals_(of.signals), stride_(stride), least_pivot_(Real(of.least_pivot)),
        least_(Real(of.least_distance)), floor_(of.nonnegative ? 0 : -Real(HUGE_VAL)),
        side_(arena.take<Real>(stride)), pivots_(arena.take<Real>(of.capacity)),
        weights_(arena.take<Real>(of.capacity)), pulls_(arena.take<Real>(of.signals)) {
    for (Index t = 0; side_ && t < stride; ++t)
      side_[t] = t < n_ ? -1 : 1;
  }

  // Column `k` goes into slot `place`, given that row of the Gram matrix and its `diagonal` entry
  // with the ridge. Returns its gain.
  Real add(const Table &table, Index k, const Real *gram, Real diagonal, Index place) {
    const Matrix<Real> signals{table.entries, stride_}, rows = signals.from(signals_, 0);
    const Index whole = n_ / kStrip * kStrip;
    Real *const row = rows[place], pivot = diagonal, energy = 0;
    copy(row + whole, gram + whole, n_ - whole);
    clear(row + n_, stride_ - n_), row[n_ + place] = 1;
    for (Index i = 0; i < place; ++i) {
      weights_[i] = -rows[i][k] * pivots_[i];
      pivot += weights_[i] * rows[i][k];
    }
    for (Index j = 0; j < signals_; ++j)
      energy += abs2(pulls_[j] = signals[j][k]);
    pivots_[place] = at_least(pivot, least_pivot_);
    const Real scale = 1 / pivots_[place];
    for (Index first = 0; first <= n_ + place; first += kStrip)
      strip(table, first, (first < whole ? gram : row) + first, place, scale);
    // The strips have seen the column itself without the ridge.
    row[k] = 1, table.distances[k] = 0;
    for (Index j = 0; j < signals_; ++j)
      signals[j][k] = 0;
    return energy * scale;
  }

private:
  const Index n_, signals_, stride_;
  const Real least_pivot_, least_, floor_; // the last is the least correlation that counts
  Real *const side_;                       // -1 along the columns, and 1 along the slots
  Real *const pivots_;                     // by which each row was divided
  Real *const weights_;                    // of the earlier rows in the new one
  Real *const pulls_;                      // the signals' entries in the new column

  template <class Body> static void each_vector(Body body) {
#pragma GCC unroll 4
    for (int v = 0; v < kVectors; ++v)
      body(v, v * kLanes);
  }

  // From column `first`, where the new row starts as `given`.
  void strip(const Table &table, Index first, const Real *given, Index place, Real scale) const {
    const Vector<Real> floor = Vector<Real>{} + floor_, least = Vector<Real>{} + least_;
    Vector<Real> row[kVectors], worth[kVectors], energy[kVectors] = {};
    each_vector([&](int v, int t) { row[v] = load(given + t); });
    Real *signal = table.entries + first, *earlier = signal + signals_ * stride_;
    for (Index i = 0; i < place; ++i, earlier += stride_)
      each_vector([&](int v, int t) { row[v] += load(earlier + t) * weights_[i]; });
    each_vector([&](int v, int t) {
      const Vector<Real> moved = row[v] * load(side_ + first + t);
      row[v] = row[v] * scale;
      const Vector<Real> distance = load(table.distances + first + t) + moved * row[v];
      save(table.distances + first + t, distance), save(earlier + t, row[v]);
      worth[v] = load(table.open + first + t) / larger(distance, least);
    });
    for (Index j = 0; j < signals_; ++j, signal += stride_) {
      const Real pull = pulls_[j];
      each_vector([&](int v, int t) {
        const Vector<Real> entry = load(signal + t) - row[v] * pull, counted = larger(entry, floor);
        save(signal + t, entry);
        energy[v] += counted * counted;
      });
    }
    each_vector([&](int v, int t) { save(table.gains + first + t, energy[v] * worth[v]); });
  }
};

#endif

} // namespace mmv
