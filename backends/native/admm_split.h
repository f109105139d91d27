// The elementwise end of an ADMM iteration, and its three norms, in one pass through memory.
// mmv_gpu/_methods/admm.py defines it.
#pragma once

#include "task.h"

namespace mmv {

template <class Scalar> struct AdmmSplitTask {
  Index batch;
  const Scalar *b;
  const Scalar *v;
  Scalar *correction; // becomes the next V
  Scalar *multiplier; // becomes the next one
  RealOf<Scalar> *squares;
  Index length;
};

template <class Scalar, class Stop> class AdmmSplit {
  using Real = RealOf<Scalar>;
  static constexpr Index kParts = sizeof(Scalar) / sizeof(Real); // which are treated alike

public:
  using Task = AdmmSplitTask<Scalar>;

  AdmmSplit(const Task &task, Arena &, Stop &) : task_(task) {}

  void solve(Index problem) {
    const Index length = task_.length * kParts;
    const Real *b = reinterpret_cast<const Real *>(task_.b) + problem * length;
    const Real *v = reinterpret_cast<const Real *>(task_.v) + problem * length;
    Real *correction = reinterpret_cast<Real *>(task_.correction) + problem * length;
    Real *multiplier = reinterpret_cast<Real *>(task_.multiplier) + problem * length;
    Real primal = 0, change = 0, size = 0;
#pragma omp simd reduction(+ : primal, change, size)
    for (Index t = 0; t < length; ++t) {
      const Real next_v = b[t] + correction[t];
      const Real next_multiplier = (multiplier[t] - correction[t]) / 2;
      primal += abs2(next_multiplier - multiplier[t]);
      change += abs2((next_v + next_multiplier) - (v[t] + multiplier[t]));
      size += abs2(next_multiplier);
      correction[t] = next_v;
      multiplier[t] = next_multiplier;
    }
    Real *squares = task_.squares + 3 * problem;
    squares[0] = primal;
    squares[1] = change;
    squares[2] = size;
  }

private:
  const Task &task_;
};

} // namespace mmv
