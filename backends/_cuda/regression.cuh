// Ridge regression of one channel's signals on a few columns, on a block. native/regression.h is
// the same for a core.
//
// Most GPUs are far slower in double precision. So the Gram matrix is factored in single, and the
// fit refined against exact residuals; only columns that are near to dependent are done in double.
// The rounded columns and the factor are in shared memory where they fit. The exact columns are
// read where they lie, about three times in all.
#pragma once

#include "../native/fit_task.h"

namespace mmv {

template <class Body> __device__ void each_entry(int height, int width, Body body) {
  each(height * width, [&](int t) { body(t / width, t % width, t); });
}

// Within one thread.
template <class Sum, class Term> __device__ Sum sum(int first, int last, Term term) {
  Sum result{};
#pragma unroll 4 // NVRTC's own choice takes far longer to compile
  for (int t = first; t < last; ++t)
    result = result + term(t);
  return result;
}

// A channel's fit in `Wide` numbers, by a factor in `Scalar` ones.
template <class Wide, class Scalar> class RefinedFit {
  using Real = RealOf<Scalar>;
  static constexpr bool kIsMixed = sizeof(Scalar) < sizeof(Wide);
  static constexpr int kMostPasses = 4;
  // The largest diagonal entry of the inverse Gram matrix that single precision is tried with.
  static constexpr float kPlainInflation = 20;

public:
  __device__ RefinedFit(const LeastSquaresTask<Wide> &task, Arena &arena)
      : task_(task), m_(task.m), signals_(task.signals), stride_(task.width * task.size),
        matrix_stride_(stride_ | 1) {
    live_ = arena.take<bool>(stride_);
    scales_ = arena.take<double>(2 * signals_);
    sizes_ = arena.take<Real>(stride_ + signals_);
    pivot_row_ = arena.take<Scalar>(stride_);
    whitener_ = arena.take<Scalar>(stride_ * stride_);
    step_ = arena.take<Scalar>(signals_ * stride_);
    whitened_ = arena.take<Scalar>(signals_ * stride_);
    matrix_ = arena.take<Scalar>(m_ * matrix_stride_);
    residual_ = arena.take<Scalar>(signals_ * m_);
  }

  // As Regression::solve; or null, where mixed precision will not do.
  __device__ const bool *solve(const Channel<Wide> &channel) {
    at_ = channel;
    rows_ = channel.rows;
    load();
    return factor() && refine() ? live_ : nullptr;
  }

private:
  const LeastSquaresTask<Wide> &task_;
  const int m_, signals_, stride_; // the last is that of the coefficients
  const int matrix_stride_;        // odd, so that a column lies in all banks of shared memory
  int rows_;
  Channel<Wide> at_;
  bool *live_;
  double *scales_; // what brings each signal's peak to 1, and then the peaks
  Real *sizes_;
  Scalar *matrix_; // the rounded columns, (m, rows)
  // The inverse of the Gram matrix's Cholesky factor, with its adjoint above the diagonal.
  Scalar *whitener_, *pivot_row_;
  Scalar *residual_, *step_, *whitened_; // scaled

  __device__ Wide exact_atom(int r, int t) const {
    return live_[r] ? at_.columns[at_.places[r] * m_ + t] : Wide{};
  }

  __device__ Scalar &atom(int r, int t) const { return matrix_[t * matrix_stride_ + r]; }

  __device__ Wide y(int j, int t) const {
    return at_.y[j * task_.y.signal_step + t * task_.y.sample_step];
  }

  __device__ void load() {
    each(rows_, [&](int r) { live_[r] = at_.places[r] >= 0; });
    each_entry(rows_, m_,
               [&](int r, int t, int) { atom(r, t) = rounded<Scalar>(exact_atom(r, t)); });
  }

  // Eliminates within one triangle, as inverse_cholesky.cu explains. A row left out ends as zeros.
  __device__ bool factor() {
    const int rows = rows_;
    Scalar *const w = whitener_;
    each_entry(rows, rows, [&](int i, int j, int entry) {
      w[entry] = from_real<Scalar>(i == j ? Real(at_.ridge[i]) : 0) +
                 sum<Scalar>(0, j <= i ? m_ : 0,
                             [&](int t) { return atom(i, t) * conjugate(atom(j, t)); });
    });
    const Real least = kIsMixed ? 1 / kPlainInflation : Real(task_.least_pivot);
    for (int k = 0; k < rows; ++k) {
      const Real pivot = real_part(w[k * rows + k]);
      if (!live_[k])
        continue;
      if (kIsMixed && !(pivot > least))
        return false;
      const Real weight = pivot > least ? 1 / pivot : 0;
      each(rows, [&](int j) {
        pivot_row_[j] = j < k ? w[k * rows + j] : conjugate(w[j * rows + k]);
        if (j == k)
          pivot_row_[j] = from_real<Scalar>(1), live_[k] = weight > 0, sizes_[k] = sqrt(weight);
      });
      each_entry(rows - k - 1, rows, [&](int below, int j, int) {
        const int i = k + 1 + below;
        if (j <= i)
          w[i * rows + j] = (j == k ? Scalar{} : w[i * rows + j]) -
                            conjugate(pivot_row_[i]) * pivot_row_[j] * weight;
      });
    }
    each_entry(rows, rows, [&](int i, int j, int entry) {
      if (j > i)
        return;
      w[entry] = live_[i] ? (i == j ? from_real<Scalar>(1) : w[entry]) * sizes_[i] : Scalar{};
      w[j * rows + i] = conjugate(w[entry]);
    });
    return hand_out_blocks() < kPlainInflation || !kIsMixed;
  }

  // Returns the largest diagonal entry of the inverse Gram matrix.
  __device__ Real hand_out_blocks() {
    const int size = task_.size;
    each_entry(rows_, size, [&](int i, int within, int entry) {
      const int j = i - i % size + within;
      const Scalar value =
          from_real<Scalar>(i == j && !live_[i]) + sum<Scalar>(at_least(i, j), rows_, [&](int k) {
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
        peak = at_least(magnitude(y(j, t)), peak);
      scales_[j] = 1 / peak, scales_[signals_ + j] = peak;
    });
    clear(at_.coefficients, signals_ * stride_);
    each_entry(signals_, m_, [&](int j, int t, int entry) { set_residual(j, entry, y(j, t)); });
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
    // Neighbouring threads take the same column, so that a warp reads few of the exact ones.
    each_entry(rows_, signals_, [&](int r, int j, int) {
      const Wide pull = at_.coefficients[j * stride_ + r] * -at_.ridge[r] +
                        sum<Wide>(0, needs_wide_pull ? m_ : 0, [&](int t) {
                          return at_.residual[j * m_ + t] * conjugate(exact_atom(r, t));
                        });
      step_[j * rows_ + r] =
          rounded<Scalar>(pull * scales_[j]) + sum<Scalar>(0, needs_wide_pull ? 0 : m_, [&](int t) {
            return residual_[j * m_ + t] * conjugate(atom(r, t));
          });
    });
    each_entry(signals_, rows_, [&](int j, int r, int entry) {
      whitened_[entry] = sum<Scalar>(
          0, r + 1, [&](int k) { return step_[j * rows_ + k] * whitener_[k * rows_ + r]; });
    });
    each_entry(signals_, rows_, [&](int j, int r, int entry) {
      step_[entry] = sum<Scalar>(0, rows_, [&](int k) { // from 0, so that the threads keep in step
        return k < r ? Scalar{} : whitened_[j * rows_ + k] * whitener_[k * rows_ + r];
      });
    });
  }

  // The last step is so small that the rounding in its image is lost in the residual's own.
  __device__ void take_step(bool is_last) {
    const double *peaks = scales_ + signals_;
    each_entry(signals_, rows_, [&](int j, int r, int entry) {
      Wide &x = at_.coefficients[j * stride_ + r];
      x = x + rounded<Wide>(step_[entry]) * peaks[j];
    });
    each_entry(signals_, m_, [&](int j, int t, int entry) {
      if (is_last) {
        const Scalar image =
            sum<Scalar>(0, rows_, [&](int r) { return step_[j * rows_ + r] * atom(r, t); });
        at_.residual[entry] = at_.residual[entry] - rounded<Wide>(image) * peaks[j];
      } else {
        const Wide *x = at_.coefficients + j * stride_;
        const Wide image = sum<Wide>(0, rows_, [&](int r) { return x[r] * exact_atom(r, t); });
        set_residual(j, entry, y(j, t) - image);
      }
    });
  }
};

template <class Wide, class Narrow> class Regression {
public:
  // Only one of the three parts is at work at a time, so they share their memory.
  __device__ Regression(const LeastSquaresTask<Wide> &task, Arena &arena)
      : m_(task.m), signals_(task.signals), scaled_(Arena(arena).take<Narrow>(signals_ * m_)),
        same_(arena), mixed_(task, same_), wide_(task, arena) {}

  // Returns, for each row, whether it is in use and independent of those before it.
  __device__ const bool *solve(const Channel<Wide> &at) {
    residual_ = at.residual;
    const bool *is_live = mixed_.solve(at);
    return is_live ? is_live : wide_.solve(at);
  }

  // ‖RRᴴ‖² of the residual R, to single precision.
  __device__ double covariance_energy() {
    const int order = at_most(signals_, m_), length = at_least(signals_, m_);
    const double size = energy(residual_, signals_ * m_), scale = 1 / sqrt(size);
    each_entry(signals_, m_, [&](int j, int t, int entry) {
      scaled_[order == m_ ? entry : t * order + j] = rounded<Narrow>(residual_[entry] * scale);
    });
    return size * size * total<float>(order * order, [&](int entry) {
             const Narrow *a = scaled_ + entry / order, *b = scaled_ + entry % order;
             return abs2(sum<Narrow>(
                 0, length, [&](int t) { return a[t * order] * conjugate(b[t * order]); }));
           });
  }

private:
  const int m_, signals_;
  const Wide *residual_;
  Narrow *const scaled_; // the residual at unit energy, with its shorter axis last
  Arena same_;
  RefinedFit<Wide, Narrow> mixed_;
  RefinedFit<Wide, Wide> wide_;
};

} // namespace mmv
