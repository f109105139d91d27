// Rows of a Gram matrix that is not written out.
#pragma once

#include "columns.h"

namespace mmv {

#ifdef __CUDACC__

// Each is made when it is wanted.
template <class Scalar> class GramRows {
public:
  SHARED_CODE GramRows(const Columns<Scalar> &columns, Arena &arena)
      : m_(columns.m), n_(columns.n), column_(arena.take<Scalar>(m_)) {}

  SHARED_CODE void forget() {}

  SHARED_CODE const Scalar *row(Index, const Scalar *matrix, Index k, RealOf<Scalar> *,
                                Scalar *room) {
    each(m_, [&](Index i) { column_[i] = matrix[i * n_ + k]; });
    correlate_columns(room, 0, column_, 1, matrix, m_, n_);
    return room;
  }

private:
  const Index m_, n_;
  Scalar *const column_;
};

#else

// They are kept while they fit. Several cost little more than one, as the time goes to reading the
// matrix, so those likely to be wanted next are made too.
template <class Scalar> class GramRows {
  static constexpr Index kRowsAtOnce = 4, kRunnersUp = 12;

public:
  GramRows(const Columns<Scalar> &of, Arena &arena)
      : m_(of.m), n_(of.n), size_(of.size), keys_(of.gram ? 0 : of.channels * n_),
        room_(of.gram ? 0 : at_most(2 * of.channels * of.capacity * size_, keys_) + kLargestGroup),
        rows_{arena.take<Scalar>(room_ * padded<Scalar>(n_)), padded<Scalar>(n_)},
        columns_{arena.take<Scalar>(m_ * kLargestGroup), kLargestGroup},
        places_(arena.take<Index>(keys_)) {
    if (places_)
      forget();
  }

  void forget() {
    each(keys_, [places = places_](Index t) { places[t] = -1; });
    used_ = 0;
  }

  // Row `k` for a channel's `matrix`. The `gains` of single rows, if any, are used up as a hint.
  const Scalar *row(Index channel, const Scalar *matrix, Index k, RealOf<Scalar> *gains, Scalar *) {
    Index *const places = places_ + channel * n_;
    if (places[k] >= 0)
      return rows_[places[k]];
    Index wanted[kLargestGroup], count = 0;
    for (Index row = k; row == k || row % size_ > 0; ++row)
      wanted[count++] = row;
    for (Index tried = 0; gains && tried < kRunnersUp && count < kRowsAtOnce; ++tried) {
      const Index best = largest(gains, n_).place;
      if (best < 0)
        break;
      gains[best] = 0;
      if (best != k && places[best] < 0)
        wanted[count++] = best;
    }
    if (used_ + count > room_)
      forget();
    for (Index i = 0; i < m_; ++i)
      for (Index r = 0; r < count; ++r)
        columns_[i][r] = matrix[i * n_ + wanted[r]];
    multiply(rows_.from(used_, 0), columns_.transposed(), view(matrix, n_).conjugated(), count, m_,
             n_);
    for (Index r = 0; r < count; ++r)
      places[wanted[r]] = used_++;
    return rows_[places[k]];
  }

private:
  const Index m_, n_, size_, keys_, room_;
  const Matrix<Scalar> rows_, columns_;
  Index *const places_;
  Index used_ = 0;
};

#endif

} // namespace mmv
