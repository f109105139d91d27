// The one matrix product of the compiled code. It keeps a tile of sums in registers, and starts
// quickly enough for the smallest matrices.
#pragma once

#include <cstring>
#include <initializer_list>

#include "scalars.h"

namespace mmv {

// `length` rounded up to whole vectors.
template <class Scalar> constexpr Index padded(Index length) {
  constexpr Index kLanes = kVectorBytes / sizeof(Scalar);
  return (length + kLanes - 1) / kLanes * kLanes;
}

// A view: rows lie `stride` apart, and their entries `step`.
template <class Scalar> struct Matrix {
  Scalar *at = nullptr;
  Index stride = 0, step = 1;
  bool is_conjugate = false; // only `multiply` and `transpose` heed this

  Scalar *operator[](Index row) const { return at + row * stride; }
  Matrix from(Index row, Index column) const {
    return {at + row * stride + column * step, stride, step, is_conjugate};
  }
  Matrix transposed() const { return {at, step, stride, is_conjugate}; }
  Matrix conjugated() const { return {at, stride, step, !is_conjugate}; }
  Matrix adjoint() const { return transposed().conjugated(); }
};

template <class Scalar> Matrix<Scalar> view(const Scalar *at, Index stride) {
  return {const_cast<Scalar *>(at), stride};
}

template <class Scalar> RealOf<Scalar> *reals(Scalar *values) {
  return reinterpret_cast<RealOf<Scalar> *>(values);
}

// out (length, count) from in (count, length).
template <class Scalar>
void transpose(Matrix<Scalar> out, Matrix<Scalar> in, Index count, Index length) {
  constexpr Index kRows = 8; // that are read at once; more might compete for one set of the cache
  const auto entry = [=](Index r, Index t) {
    return in.is_conjugate ? conjugate(in[r][t]) : in[r][t];
  };
  Index first = 0;
  for (; first + kRows <= count; first += kRows)
    for (Index t = 0; t < length; ++t)
#pragma GCC unroll 8
      for (Index r = 0; r < kRows; ++r)
        out[t][first + r] = entry(first + r, t);
  for (; first < count; ++first)
    for (Index t = 0; t < length; ++t)
      out[t][first] = entry(first, t);
}

enum class Update { kAssign, kAdd, kSubtract };

// A complex product is a real one in which each row of `left` counts twice, once for each part.
template <class Scalar> struct Product {
  using Real = RealOf<Scalar>;
  static constexpr int kParts = sizeof(Scalar) / sizeof(Real);
  static constexpr Index kLanes = kVectorBytes / sizeof(Scalar);
  static constexpr Index kDepth = 128; // a strip of `right` so deep stays in the nearest cache
  static constexpr Index kRowsWorthPacking = 12;

  Matrix<Scalar> out, left, right;
  Index count, depth, length;
  Update update;

  void run() const {
    if (length < kLanes)
      return by_entries();
    if (count * kParts == 1)
      strips<8>(0);
    else if (count * kParts == 2)
      strips<6>(0);
    else
      strips<3>(0);
  }

private:
  // Strips of so many vectors while they fit, and then narrower ones.
  template <int kVectors> void strips(Index first) const {
    for (; first + kVectors * kLanes <= length; first += kVectors * kLanes)
      strip<kVectors>(first, 0);
    if constexpr (kVectors > 1)
      strips<(kVectors > 3 ? kVectors / 2 : kVectors - 1)>(first);
    else if (first < length)
      strip<1>(length - kLanes, first + kLanes - length);
  }

  // The first `done` columns of the strip belong to the one before.
  template <int kVectors> void strip(Index first, Index done) const {
    Matrix<Scalar> entries = right.from(0, first);
    Index row = 0;
    if constexpr (kVectors <= 3) {
      alignas(64) Scalar packed[kDepth * kVectors * kLanes];
      if (count * kParts >= kRowsWorthPacking) {
        for (Index i = 0; i < depth; ++i)
          std::memcpy(packed + i * kVectors * kLanes, entries[i], kVectors * kVectorBytes);
        entries = {packed, kVectors * kLanes};
      }
      if constexpr (kVectors == 1) // fewer sums would wait for each other
        for (; row + 8 / kParts <= count; row += 8 / kParts)
          tile<8, 1>(row, first, done, entries.at, entries.stride);
      for (; row + 4 / kParts <= count; row += 4 / kParts)
        tile<4, kVectors>(row, first, done, entries.at, entries.stride);
      const Index rest = (count - row) * kParts;
      if (rest == 2)
        tile<2, kVectors>(row, first, done, entries.at, entries.stride);
      if constexpr (kParts == 1) {
        if (rest == 3)
          tile<3, kVectors>(row, first, done, entries.at, entries.stride);
        if (rest == 1)
          tile<1, kVectors>(row, first, done, entries.at, entries.stride);
      }
    } else if constexpr (kVectors == 6 || kParts == 1) {
      tile<(kVectors == 6 ? 2 : 1), kVectors>(0, first, done, entries.at, entries.stride);
    }
  }

  template <int kRows, int kVectors>
  void tile(Index row, Index first, Index done, const Scalar *entries, Index stride) const {
    const Real *factors = reinterpret_cast<const Real *>(left[row]);
    const Index down = left.stride * kParts, along = left.step * kParts;
    Vector<Real> sums[kRows][kVectors] = {};
    for (Index i = depth; i > 0; --i, factors += along, entries += stride) {
      Vector<Real> loaded[kVectors];
#pragma GCC unroll 8
      for (int v = 0; v < kVectors; ++v)
        std::memcpy(&loaded[v], entries + v * kLanes, kVectorBytes);
#pragma GCC unroll 8
      for (int r = 0; r < kRows; ++r)
#pragma GCC unroll 8
        for (int v = 0; v < kVectors; ++v)
          sums[r][v] += loaded[v] * factors[r / kParts * down + r % kParts];
    }
    Scalar *const corner = out[row] + first;
    const Index below = out.stride;
    const Update how = update;
#pragma GCC unroll 8
    for (int r = 0; r < kRows; r += kParts)
#pragma GCC unroll 8
      for (int v = 0; v < kVectors; ++v)
        put(corner + r / kParts * below + v * kLanes, joined(sums[r][v], sums[r + kParts - 1][v]),
            how, kVectors == 1 ? done : 0);
  }

  // From the products with the real and with the imaginary parts of `left`.
  Vector<Real> joined(Vector<Real> by_real, [[maybe_unused]] Vector<Real> by_imaginary) const {
    if constexpr (kParts == 2) {
      const Real of_left = left.is_conjugate ? -1 : 1, of_right = right.is_conjugate ? -1 : 1;
      Vector<Real> sum{};
#pragma GCC unroll 8
      for (int l = 0; l < 2 * kLanes; l += 2) {
        sum[l] = by_real[l] - of_left * of_right * by_imaginary[l + 1];
        sum[l + 1] = of_right * by_real[l + 1] + of_left * by_imaginary[l];
      }
      return sum;
    }
    return by_real;
  }

  static void put(Scalar *place, Vector<Real> sum, Update how, Index done) {
    Vector<Real> old;
    if (how != Update::kAssign) {
      std::memcpy(&old, place, kVectorBytes);
      sum = old + sum * Real(how == Update::kAdd ? 1 : -1);
    }
    if (done == 0)
      return void(std::memcpy(place, &sum, kVectorBytes));
    Scalar values[kLanes];
    std::memcpy(values, &sum, kVectorBytes);
    for (Index l = done; l < kLanes; ++l)
      place[l] = values[l];
  }

  void by_entries() const {
    const auto entry = [](const Matrix<Scalar> &matrix, Index row, Index column) {
      const Scalar value = *matrix.from(row, column).at;
      return matrix.is_conjugate ? conjugate(value) : value;
    };
    for (Index r = 0; r < count; ++r)
      for (Index t = 0; t < length; ++t) {
        Scalar sum{};
        for (Index i = 0; i < depth; ++i)
          sum = sum + entry(left, r, i) * entry(right, i, t);
        out[r][t] =
            update == Update::kAssign ? sum : out[r][t] + (update == Update::kAdd ? sum : -sum);
      }
  }
};

// out (count, length) from left (count, depth) @ right (depth, length). Only `left` may have a
// step.
template <class Scalar>
void multiply(const Matrix<Scalar> &out, const Matrix<Scalar> &left, const Matrix<Scalar> &right,
              Index count, Index depth, Index length, Update update = Update::kAssign) {
  constexpr Index kDepth = Product<Scalar>::kDepth;
  const Index blocks = (depth + kDepth - 1) / kDepth;
  const Index step = blocks > 1 ? (depth + blocks - 1) / blocks : depth;
  for (Index done = 0; done < depth || (done == 0 && update == Update::kAssign); done += step) {
    const Index some = at_most(step, depth - done);
    Product<Scalar>{out, left.from(0, done), right.from(done, 0), count, some, length, update}
        .run();
    update = update == Update::kAssign ? Update::kAdd : update;
  }
}

} // namespace mmv
