#include "common.cuh"

// L⁻¹ for each LLᴴ, or NaN if there is none: one block for each matrix, one warp for each row.
//
// Eliminating below the diagonal of [A | I] leaves [DUᴴ | U⁻¹], where L = U√D. Both halves fit in
// one triangle: before step k, the columns left of k hold U⁻¹ and the others what remains of A.
// Shared memory holds `order` entries, and after them the matrix if `in_shared`.
template <class T>
__global__ void inverse_cholesky(Strided<T> matrices, T *inverses, bool in_shared) {
  const int order = matrices.length();
  const int lane = threadIdx.x % 32, warp = threadIdx.x / 32, warps = blockDim.x / 32;
  T *inverse = inverses + (long long)blockIdx.x * order * order;
  T *pivot_row = shared_memory<T>();
  T *work = in_shared ? pivot_row + order : inverse;

  for (int i = warp; i < order; i += warps) {
    const T *given = matrices.row((long long)blockIdx.x * order + i);
    for (int j = lane; j <= i; j += 32)
      work[i * order + j] = given[j * matrices.step()];
  }
  __syncthreads();

  bool definite = true; // the same in every thread
  for (int k = 0; k < order; ++k) {
    const Real<T> pivot = real_part(work[k * order + k]);
    definite = pivot > 0 && isfinite(pivot);
    if (!definite)
      break;
    for (int j = threadIdx.x; j < order; j += blockDim.x)
      pivot_row[j] = j < k ? work[k * order + j] : j == k ? T(1) : conjugate(work[j * order + k]);
    __syncthreads();
    for (int i = k + 1 + warp; i < order; i += warps) {
      if (lane > i)
        continue;
      const T multiple = conjugate(pivot_row[i]) / pivot;
      T *row = work + i * order;
      for (int j = lane; j <= i; j += 32)
        row[j] = (j == k ? T(0) : row[j]) - multiple * pivot_row[j];
    }
    __syncthreads();
  }

  __syncthreads(); // after a failure, others may still be reading its pivot
  for (int i = threadIdx.x; i < order; i += blockDim.x)
    pivot_row[i] = T(1 / sqrt(real_part(work[i * order + i])));
  __syncthreads();
  const T not_a_number = T(__int_as_float(0x7fc00000));
  for (int i = warp; i < order; i += warps) {
    const Real<T> scale = real_part(pivot_row[i]);
    for (int j = lane; j < order; j += 32) {
      const T entry = j < i ? work[i * order + j] * scale : j == i ? T(scale) : T(0);
      inverse[i * order + j] = definite ? entry : not_a_number;
    }
  }
}
