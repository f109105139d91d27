// Adding a real row to a tableau in echelon form, and pricing the next, in one pass over it.
// Tableau::sweep_in and price_groups do the same in many passes, for every kind of row.
#pragma once

#include "product.h"

namespace mmv {

template <class Real> struct ForwardStep {
  static constexpr int kVectors = 4, kLanes = kVectorBytes / sizeof(Real);
  static constexpr Index kStrip = kVectors * kLanes; // all rows are padded to whole strips

  Real *table, *distances, *gains;
  const Real *open;
  const Real *side;    // -1 along the columns, and 1 along the slots
  const Real *weights; // of the `place` earlier rows in the new one
  const Real *pulls;   // the signals' entries in the new pivot's column
  Index stride, signals, place;
  Real scale, least, floor; // 1 / pivot; the least distance; the least correlation that counts

  // For the strip from `first`, where the new row starts as `given`.
  void run(Index first, const Real *given) const {
    Vector<Real> row[kVectors], energy[kVectors] = {};
    each_vector([&](int v, int t) { row[v] = load(given + t); });
    Real *earlier = table + signals * stride + first;
    for (Index i = 0; i < place; ++i, earlier += stride)
      each_vector([&](int v, int t) { row[v] += load(earlier + t) * weights[i]; });
    each_vector([&](int v, int t) {
      const Vector<Real> moved = row[v] * load(side + first + t);
      row[v] = row[v] * scale;
      save(distances + first + t, load(distances + first + t) + moved * row[v]);
      save(earlier + t, row[v]);
    });
    Real *signal = table + first;
    const Vector<Real> floors = Vector<Real>{} + floor;
    for (Index j = 0; j < signals; ++j, signal += stride) {
      const Real pull = pulls[j];
      each_vector([&](int v, int t) {
        const Vector<Real> entry = load(signal + t) - row[v] * pull,
                           counted = larger(entry, floors);
        save(signal + t, entry);
        energy[v] += counted * counted;
      });
    }
    each_vector([&](int v, int t) {
      const Vector<Real> distance = larger(load(distances + first + t), Vector<Real>{} + least);
      save(gains + first + t, load(open + first + t) * energy[v] / distance);
    });
  }

private:
  template <class Body> static void each_vector(Body body) {
#pragma GCC unroll 4
    for (int v = 0; v < kVectors; ++v)
      body(v, v * kLanes);
  }
};

} // namespace mmv
