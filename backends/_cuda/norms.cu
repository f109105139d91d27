#include "../native/scalars.h"

namespace mmv {

template <class Real> __device__ Real magnitude(Real x) { return fabs(x); }
template <class Real> __device__ Real magnitude(Complex<Real> z) {
  return at_least(fabs(z.re), fabs(z.im));
}

template <class Real> __device__ Real divided(Real x, Real by) { return x / by; }
template <class Real> __device__ Complex<Real> divided(Complex<Real> z, Real by) {
  return {z.re / by, z.im / by};
}

} // namespace mmv

// The 2-norm of each row, by one block. Scaling by its peak keeps the squares within range.
template <class Scalar>
__global__ void norms(const Scalar *rows, mmv::Index length, mmv::RealOf<Scalar> *norms,
                      bool *is_finite) {
  using Real = mmv::RealOf<Scalar>;
  const Scalar *row = rows + blockIdx.x * length;
  Real own = 0;
  for (mmv::Index t = threadIdx.x; t < length; t += blockDim.x)
    own = mmv::at_least(mmv::magnitude(row[t]), own);
  const Real peak = mmv::largest_in_block<Real>({own, 0}).value;
  const Real scale = peak > 0 ? peak : 1;
  const Real squares = mmv::total<Real>(
      length, [=](mmv::Index t) { return mmv::abs2(mmv::divided(row[t], scale)); });
  if (threadIdx.x == 0) {
    norms[blockIdx.x] = scale * sqrt(squares);
    is_finite[blockIdx.x] = squares == squares; // an infinite entry has become ∞/∞
  }
}
