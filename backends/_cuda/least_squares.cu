// One problem's fit on chosen columns, to double precision. mmv_gpu/_core/fit.py defines it.
//
// Most GPUs are far slower in double precision. So the Gram matrix is factored in single, and the
// fit refined against exact residuals; only columns that are near to dependent are done in double.
#include "../native/least_squares_task.h"
#include "../native/scalars.h"
#include "blocks.cuh"

namespace mmv {

// One channel's arrays in the task.
template <class Wide> struct Channel {
  const Wide *columns, *y;
  const Index *places; // of the rows among the `columns`; null if those are in order
  const bool *used;
  Wide *coefficients, *residual, *inverse_blocks;
};

// A channel's fit in `Wide` numbers, by a factor in `Scalar` ones.
template <class Wide, class Scalar> class RefinedFit {
  using Real = RealOf<Scalar>;
  static constexpr bool kIsMixed = sizeof(Scalar) < sizeof(Wide);
  static constexpr int kMostPasses = 4;
  // The largest diagonal entry of the inverse Gram matrix that single precision is tried with.
  static constexpr float kPlainInflation = 20;

public:
  bool *live; // for each row: it is used, and independent of those before it

  __device__ RefinedFit(const LeastSquaresTask &task, Arena &arena)
      : task_(task), m_(task.m), rows_(task.width * task.size), signals_(task.signals) {
    live = arena.take<bool>(rows_);
    scales_ = arena.take<double>(2 * signals_);
    atoms_ = arena.take<Scalar>(m_ * rows_);
    whitener_ = arena.take<Scalar>(rows_ * rows_);
    pivot_row_ = arena.take<Scalar>(rows_);
    residual_ = arena.take<Scalar>(signals_ * m_);
    step_ = arena.take<Scalar>(signals_ * rows_);
    whitened_ = arena.take<Scalar>(signals_ * rows_);
    sizes_ = arena.take<Real>(rows_ + signals_);
  }

  // In mixed precision, false if that will not do.
  __device__ bool solve(const Channel<Wide> &channel) {
    at_ = channel;
    return factor() && refine();
  }

private:
  const LeastSquaresTask &task_;
  const int m_, rows_, signals_;
  Channel<Wide> at_;
  double *scales_;                       // what brings each signal's peak to 1, and then the peaks
  Scalar *atoms_;                        // (m, rows)
  Scalar *whitener_, *pivot_row_;        // the inverse of the Gram matrix's Cholesky factor
  Scalar *residual_, *step_, *whitened_; // scaled
  Real *sizes_;

  __device__ const Wide *atom(int r) const {
    return at_.columns + (at_.places ? at_.places[r] : r) * m_;
  }

  template <class Body> __device__ static void each_entry(int height, int width, Body body) {
    each(height * width, [&](int t) { body(t / width, t % width, t); });
  }

  template <class Sum, class Term> __device__ static Sum sum(int first, int last, Term term) {
    Sum result{};
#pragma unroll 4 // NVRTC's own choice takes far longer to compile
    for (int t = first; t < last; ++t)
      result = result + term(t);
    return result;
  }

  // Eliminates within one triangle, as inverse_cholesky.cu explains. A row left out ends as zeros.
  __device__ bool factor() {
    const int rows = rows_;
    Scalar *const w = whitener_;
    each(rows, [&](int r) { live[r] = at_.used[r / task_.size]; });
    each_entry(rows, m_, [&](int r, int t, int) {
      atoms_[t * rows + r] = live[r] ? rounded<Scalar>(atom(r)[t]) : Scalar{};
    });
    each_entry(rows, rows, [&](int i, int j, int entry) {
      w[entry] = from_real<Scalar>(i == j ? Real(task_.ridge) : 0) +
                 sum<Scalar>(0, j <= i ? m_ : 0, [&](int t) {
                   return atoms_[t * rows + i] * conjugate(atoms_[t * rows + j]);
                 });
    });
    const Real least = kIsMixed ? 1 / kPlainInflation : Real(64 * task_.rounding);
    for (int k = 0; k < rows; ++k) {
      const Real pivot = real_part(w[k * rows + k]);
      if (!live[k])
        continue;
      if (kIsMixed && !(pivot > least))
        return false;
      const Real weight = pivot > least ? 1 / pivot : 0;
      each(rows, [&](int j) {
        pivot_row_[j] = j < k ? w[k * rows + j] : conjugate(w[j * rows + k]);
        if (j == k)
          pivot_row_[j] = from_real<Scalar>(1), live[k] = weight > 0, sizes_[k] = sqrt(weight);
      });
      each_entry(rows - k - 1, rows, [&](int below, int j, int) {
        const int i = k + 1 + below;
        if (j <= i)
          w[i * rows + j] = (j == k ? Scalar{} : w[i * rows + j]) -
                            conjugate(pivot_row_[i]) * pivot_row_[j] * weight;
      });
    }
    each_entry(rows, rows, [&](int i, int j, int entry) {
      w[entry] = live[i] ? (i == j ? from_real<Scalar>(1) : w[entry]) * sizes_[i] : Scalar{};
    });
    return hand_out_blocks() < kPlainInflation || !kIsMixed;
  }

  // Returns the largest diagonal entry of the inverse Gram matrix.
  __device__ Real hand_out_blocks() {
    const int size = task_.size;
    each_entry(rows_, size, [&](int i, int within, int entry) {
      const int j = i - i % size + within;
      const Scalar value =
          from_real<Scalar>(i == j && !live[i]) + sum<Scalar>(i, rows_, [&](int k) {
            return conjugate(whitener_[k * rows_ + i]) * whitener_[k * rows_ + j];
          });
      at_.inverse_blocks[entry] = rounded<Wide>(value);
      if (i == j)
        sizes_[i] = real_part(value);
    });
    return largest(sizes_, rows_).value;
  }

  // Each pass shrinks the error by about the ratio of its step to the one before.
  __device__ bool refine() {
    each(signals_, [&](int j) {
      double peak = 1e-290;
      for (int t = 0; t < m_; ++t)
        peak = at_least(magnitude(at_.y[j * m_ + t]), peak);
      scales_[j] = 1 / peak, scales_[signals_ + j] = peak;
    });
    clear(at_.coefficients, signals_ * rows_);
    each_entry(signals_, m_, [&](int j, int, int entry) { set_residual(j, entry, at_.y[entry]); });
    const Real first = largest_norm(residual_, m_);
    Real left = first, negligible = first, before = first;
    for (int pass = 0; pass < kMostPasses; ++pass, negligible *= Real(1e-5)) {
      // Rounding in the pull is in proportion to the residual, and no later pass would remove it.
      find_step(kIsMixed && left > negligible);
      const Real step = largest_norm(step_, rows_);
      const Real allowed = Real(1e-15) * first + Real(kIsMixed ? 1e-11 : 1e-15) * left;
      const bool is_last =
          pass > 0 && step * at_least(step, Real(1e-7) * before) <= allowed * before;
      take_step(is_last);
      if (is_last)
        return true;
      left = largest_norm(residual_, m_), before = step;
    }
    return !kIsMixed;
  }

  __device__ static double magnitude(double x) { return fabs(x); }
  __device__ static double magnitude(Complex<double> z) { return at_least(fabs(z.re), fabs(z.im)); }

  __device__ void set_residual(int j, int entry, Wide value) const {
    at_.residual[entry] = value;
    residual_[entry] = rounded<Scalar>(value * scales_[j]);
  }

  // Of any signal's row.
  __device__ Real largest_norm(const Scalar *values, int length) {
    each(signals_, [&](int j) {
      sizes_[j] = sum<Real>(0, length, [&](int t) { return abs2(values[j * length + t]); });
    });
    return sqrt(largest(sizes_, signals_).value);
  }

  __device__ void find_step(bool needs_wide_pull) {
    each_entry(signals_, rows_, [&](int j, int r, int entry) {
      Wide pull = at_.coefficients[entry] * -task_.ridge;
      if (needs_wide_pull && live[r]) {
        const Wide *residual = at_.residual + j * m_, *own = atom(r);
        pull = pull + sum<Wide>(0, m_, [&](int t) { return residual[t] * conjugate(own[t]); });
      }
      step_[entry] =
          rounded<Scalar>(pull * scales_[j]) + sum<Scalar>(0, needs_wide_pull ? 0 : m_, [&](int t) {
            return residual_[j * m_ + t] * conjugate(atoms_[t * rows_ + r]);
          });
    });
    each_entry(signals_, rows_, [&](int j, int r, int entry) {
      whitened_[entry] = sum<Scalar>(0, r + 1, [&](int k) {
        return step_[j * rows_ + k] * conjugate(whitener_[r * rows_ + k]);
      });
    });
    each_entry(signals_, rows_, [&](int j, int r, int entry) {
      step_[entry] = sum<Scalar>(
          r, rows_, [&](int k) { return whitened_[j * rows_ + k] * whitener_[k * rows_ + r]; });
    });
  }

  // The last step is so small that the rounding in its image is lost in the residual's own.
  __device__ void take_step(bool is_last) {
    const double *peaks = scales_ + signals_;
    each_entry(signals_, rows_, [&](int j, int, int entry) {
      at_.coefficients[entry] = at_.coefficients[entry] + rounded<Wide>(step_[entry]) * peaks[j];
    });
    each_entry(signals_, m_, [&](int j, int t, int entry) {
      if (is_last) {
        const Scalar image = sum<Scalar>(
            0, rows_, [&](int r) { return step_[j * rows_ + r] * atoms_[t * rows_ + r]; });
        at_.residual[entry] = at_.residual[entry] - rounded<Wide>(image) * peaks[j];
      } else {
        const Wide *x = at_.coefficients + j * rows_;
        const Wide image = sum<Wide>(0, rows_, [&](int r) { return x[r] * atom(r)[t]; });
        set_residual(j, entry, at_.y[entry] - image);
      }
    });
  }
};

template <class Wide, class Narrow> class LeastSquares {
public:
  using Task = LeastSquaresTask;

  // Only one of the two fits is at work at a time, so they share their memory.
  __device__ LeastSquares(const Task &task, Arena &arena, NeverStop &)
      : task_(task), independent_(arena.take<bool>(task.width)), same_(arena), mixed_(task, same_),
        wide_(task, arena) {}

  __device__ void solve(Index problem) {
    const Index rows = task_.width * task_.size;
    bool *used = task_.used + problem * task_.width;
    clear(independent_, task_.width);
    for (Index c = 0; c < task_.channels; ++c) {
      const Index channel = problem * task_.channels + c, first = channel * task_.signals;
      const Index table = task_.places ? c : channel;
      const Channel<Wide> at{
          static_cast<const Wide *>(task_.columns) + table * task_.table_rows * task_.m,
          static_cast<const Wide *>(task_.y) + first * task_.m,
          task_.places ? task_.places + problem * rows : nullptr,
          used,
          static_cast<Wide *>(task_.coefficients) + first * rows,
          static_cast<Wide *>(task_.residual) + first * task_.m,
          static_cast<Wide *>(task_.inverse_blocks) + channel * rows * task_.size};
      const bool *live = mixed_.live;
      if (!mixed_.solve(at))
        wide_.solve(at), live = wide_.live;
      each(task_.width, [&](Index slot) {
        for (Index a = 0; a < task_.size; ++a)
          independent_[slot] |= live[slot * task_.size + a];
      });
    }
    copy(used, independent_, task_.width);
  }

private:
  const Task &task_;
  bool *independent_;
  Arena same_;
  RefinedFit<Wide, Narrow> mixed_;
  RefinedFit<Wide, Wide> wide_;
};

} // namespace mmv

template <class Wide, class Narrow>
__global__ void __launch_bounds__(mmv::kMostThreads, 2)
    least_squares(mmv::LeastSquaresTask task, char *workspaces, mmv::Index bytes) {
  mmv::solve_all<mmv::LeastSquares<Wide, Narrow>>(task, workspaces, bytes);
}
