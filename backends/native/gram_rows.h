// Rows of a Gram matrix that is not written out: made a few at a time, and kept while they fit.
#pragma once

#include <algorithm>

#include "product.h"

namespace mmv {

template <class Scalar> class GramRows {
public:
  static constexpr Index kMostAtOnce = 8;

  // For `channels` matrices (m, n), and `room` rows of them all.
  GramRows(Index channels, Index m, Index n, Index room, Arena &arena)
      : m_(m), n_(n), keys_(room ? channels * n : 0), room_(room ? room + kMostAtOnce : 0),
        rows_{arena.take<Scalar>(room_ * padded<Scalar>(n)), padded<Scalar>(n)},
        columns_{arena.take<Scalar>(m * kMostAtOnce), kMostAtOnce},
        places_(arena.take<Index>(keys_)) {
    if (places_)
      forget();
  }

  void forget() { std::fill_n(places_, keys_, -1), used_ = 0; }

  // Null unless it is kept.
  const Scalar *row(Index channel, Index k) const {
    const Index place = places_[channel * n_ + k];
    return place < 0 ? nullptr : rows_[place];
  }

  // Several rows cost little more than one, as the time goes to reading the matrix.
  void make(Index channel, const Scalar *matrix, const Index *wanted, Index count) {
    if (used_ + count > room_)
      forget();
    for (Index r = 0; r < count; ++r)
      places_[channel * n_ + wanted[r]] = used_ + r;
    for (Index i = 0; i < m_; ++i)
      for (Index r = 0; r < count; ++r)
        columns_[i][r] = matrix[i * n_ + wanted[r]];
    multiply(rows_.from(used_, 0), columns_.transposed(), view<Scalar>(matrix, n_).conjugated(),
             count, m_, n_);
    used_ += count;
  }

private:
  const Index m_, n_, keys_, room_;
  const Matrix<Scalar> rows_, columns_;
  Index *const places_;
  Index used_ = 0;
};

} // namespace mmv
