// The table of forward selection, with each column in the registers of one thread.
//
// Let q₁, q₂, … be the chosen columns made orthonormal. An open column φ holds its correlations c
// with the residual, its squared distance d from their span, and its coordinates wᵣ = ⟨qᵣ, φ⟩.
// Adding the column k gives every column one more coordinate, from row k of the Gram matrix G:
//
//     w = (G[k] − Σ conj(wᵣ[k])·wᵣ) / √d[k],     d −= |w|²,     c −= w·c[k] / √d[k]
//
// That is Cholesky's method. A chosen column has no further use for its registers, so it becomes a
// column of the identity, set beside G. The same updates then leave minus its coefficients in c and
// minus its diagonal entry of the inverse Gram matrix in d. So |c|²/|d| is an open column's gain,
// and a chosen one's loss.
#pragma once

#include "../native/columns.h"

// Only an array that is indexed by constants stays in registers.
#define IN_REGISTERS _Pragma("unroll")

namespace mmv {

// A thread has kColumns columns, each with room for kSignals correlations and kRows coordinates.
// Later coordinates go to shared memory, and the last to global memory.
template <class Scalar, int kColumns, int kSignals, int kRows> class ForwardTable {
  using Real = RealOf<Scalar>;
  static constexpr int kRun = 4; // coordinates that are skipped together while they are empty

  struct Column {
    Scalar coordinates[kRows], correlations[kSignals];
    Real distance;
  };

public:
  __device__ ForwardTable(const Columns<Scalar> &columns, Index rows, Arena &arena)
      : of_(columns), n_(columns.n) {
    const Index later_rows = at_least<Index>(rows - kRows, 0);
    later_pivots_ = arena.take<Scalar>(later_rows);
    shared_rows_ = at_most<Index>(later_rows, arena.shared_left / (n_ * sizeof(Scalar)));
    in_shared_ = arena.take<Scalar>(shared_rows_ * n_);
    in_global_ = arena.take<Scalar>((later_rows - shared_rows_) * n_);
  }

  // No rows, and the residual's `correlations` (signals, n).
  __device__ void reset(Index problem, const Scalar *correlations) {
    matrix_number_ = of_.own * problem;
    count_ = 0;
    open_ = may_leave_ = on_trial_ = 0;
    IN_REGISTERS for (int c = 0; c < kColumns; ++c) {
      const bool exists = place(c) < n_;
      open_ |= exists << c;
      own_[c] = Column{};
      own_[c].distance = exists ? squared_length(c) : 0;
      IN_REGISTERS for (int j = 0; j < kSignals; ++j) if (exists && j < of_.signals) own_[c]
          .correlations[j] = correlations[j * n_ + place(c)];
    }
  }

  __device__ static bool holds(int column) { return column % blockDim.x == threadIdx.x; }

  // These four have one barrier, and need another before the next of them.

  __device__ Largest<Real> best_addition() const {
    return largest_among(open_, [&](int c) { return energy(c, of_.nonnegative) / distance(c); });
  }

  // The least rise of the misfit without one row; ∞ if none may leave.
  __device__ Real least_loss() const {
    const auto inverse_loss = [&](int c) {
      return -own_[c].distance / energy(c, -of_.nonnegative);
    };
    return 1 / largest_among(may_leave_, inverse_loss).value;
  }

  // The largest loss of a row that was added since `keep_all`.
  __device__ Real largest_loss_on_trial() const {
    const auto loss = [&](int c) { return energy(c, -of_.nonnegative) / -own_[c].distance; };
    return largest_among(on_trial_, loss).value;
  }

  // No swap can profit from dropping a row of a larger loss; native/tableau.h derives the bound.
  __device__ Real largest_threat() const {
    const auto threat = [&](int c) {
      const Real d = distance(c);
      return energy(c, 0) * (2 * squared_length(c) - d) * 2 / (d * d);
    };
    return largest_among(open_, threat).value;
  }

  // The first half of adding the column `k`, after a barrier. Returns the fall of the misfit in the
  // thread that holds it.
  __device__ Real share_pivot(int k) {
    for (int r = threadIdx.x; r < count_ - kRows; r += blockDim.x)
      later_pivots_[r] = later_row(r)[k];
    Real saving = 0;
    IN_REGISTERS for (int c = 0; c < kColumns; ++c) if (place(c) == k) {
      const Real squared = at_least(own_[c].distance, Real(of_.least_pivot));
      pivot() = own_[c];
      pivot().distance = squared;
      saving = energy(c, 0) / squared;
    }
    return saving;
  }

  // The second half, after a further barrier.
  __device__ void add(int k, bool may_leave) {
    const Real scale = 1 / sqrt(pivot().distance);
    IN_REGISTERS for (int c = 0; c < kColumns; ++c) {
      if (place(c) >= n_)
        continue;
      Scalar entry = open_ >> c & 1 ? gram(k, place(c)) : Scalar{};
      if (place(c) == k) {
        entry = from_real<Scalar>(1);
        close(c, may_leave);
      }
      const Scalar coordinate = (entry - overlap_with_pivot(c)) * scale;
      append(c, coordinate);
      own_[c].distance -= abs2(coordinate);
      const Scalar step = coordinate * scale;
      IN_REGISTERS for (int j = 0; j < kSignals; ++j) own_[c].correlations[j] =
          own_[c].correlations[j] - pivot().correlations[j] * step;
    }
    ++count_;
  }

  __device__ void keep_all() { on_trial_ = 0; }

private:
  const Columns<Scalar> &of_;
  const int n_;
  Column own_[kColumns];
  unsigned open_, may_leave_, on_trial_; // a bit for each of those
  int count_, matrix_number_, shared_rows_;
  Scalar *later_pivots_, *in_shared_, *in_global_;

  __device__ static Column &pivot() {
    __shared__ __align__(16) Column column;
    return column;
  }

  __device__ static int place(int c) { return c * blockDim.x + threadIdx.x; }

  __device__ Scalar *later_row(int r) const {
    return r < shared_rows_ ? in_shared_ + r * n_ : in_global_ + (r - shared_rows_) * n_;
  }

  __device__ Real squared_length(int c) const {
    return real_part(of_.blocks[Index(matrix_number_) * n_ + place(c)]);
  }

  __device__ Real distance(int c) const {
    return at_least(own_[c].distance, Real(of_.least_distance));
  }

  // With a `sign`, only the correlations of that sign count.
  __device__ Real energy(int c, int sign) const {
    Real sum = 0;
    IN_REGISTERS for (const Scalar value : own_[c].correlations) sum +=
        sign * real_part(value) < 0 ? 0 : abs2(value);
    return sum;
  }

  __device__ Scalar gram(int k, int column) const {
    if (of_.gram)
      return of_.gram[(Index(matrix_number_) * n_ + k) * n_ + column];
    const Scalar *row = of_.matrix + matrix_number_ * of_.m * n_;
    Scalar sum{};
#pragma unroll 2
    for (int i = 0; i < of_.m; ++i, row += n_)
      sum = sum + row[k] * conjugate(row[column]);
    return sum;
  }

  __device__ Scalar overlap_with_pivot(int c) const {
    Scalar sum{};
    IN_REGISTERS for (int first = 0; first < kRows; first += kRun) if (first < count_)
        IN_REGISTERS for (int r = first; r < first + kRun; ++r) sum =
            sum + conjugate(pivot().coordinates[r]) * own_[c].coordinates[r];
#pragma unroll 2
    for (int r = 0; r < count_ - kRows; ++r)
      sum = sum + conjugate(later_pivots_[r]) * later_row(r)[place(c)];
    return sum;
  }

  __device__ void append(int c, Scalar coordinate) {
    IN_REGISTERS for (int first = 0; first < kRows;
                      first += kRun) if (first <= count_ && count_ < first + kRun)
        IN_REGISTERS for (int r = first; r < first + kRun; ++r) own_[c]
            .coordinates[r] = r == count_ ? coordinate : own_[c].coordinates[r];
    if (count_ >= kRows)
      later_row(count_ - kRows)[place(c)] = coordinate;
  }

  __device__ void close(int c, bool may_leave) {
    open_ &= ~(1u << c);
    may_leave_ |= may_leave << c;
    on_trial_ |= 1u << c;
    own_[c] = Column{};
#pragma unroll 1
    for (int r = 0; r < count_ - kRows; ++r)
      later_row(r)[place(c)] = Scalar{};
  }

  template <class Value> __device__ Largest<Real> largest_among(unsigned some, Value value) const {
    Largest<Real> best{0, -1};
    IN_REGISTERS for (int c = 0; c < kColumns; ++c) if (some >> c & 1) best =
        larger_of(best, {value(c), place(c)});
    return largest_in_block(best);
  }
};

} // namespace mmv
