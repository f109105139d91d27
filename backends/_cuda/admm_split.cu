#include "common.cuh"

// The next V and L/ρ, in the places of `correction` and `multiplier`, and the squared norms of the
// stop rule. Each problem's `length` entries are cut into `parts` spans, for as many blocks, and
// `squares` is (problems, parts, 3). A block has a power of two threads, and needs three reals of
// shared memory for each.
template <class T>
__global__ void admm_split(const T *b, const T *v, T *correction, T *multiplier, long long length,
                           int parts, Real<T> *squares) {
  struct Sums {
    Real<T> primal, change, multiplier;
  };
  Sums *partial = shared_memory<Sums>();
  Sums sums = {0, 0, 0};
  int thread = threadIdx.x;
  long long problem = blockIdx.x / parts;
  long long part = blockIdx.x % parts;
  long long first = problem * length + length * part / parts;
  long long end = problem * length + length * (part + 1) / parts;
  for (long long at = first + thread; at < end; at += blockDim.x) {
    T next_v = b[at] + correction[at];
    T next_multiplier = (multiplier[at] - correction[at]) * Real<T>(0.5);
    sums.primal += abs2(next_multiplier - multiplier[at]);
    sums.change += abs2((next_v + next_multiplier) - (v[at] + multiplier[at]));
    sums.multiplier += abs2(next_multiplier);
    correction[at] = next_v;
    multiplier[at] = next_multiplier;
  }
  for (int half = blockDim.x / 2; half > 0; half /= 2) {
    if (thread >= half && thread < 2 * half)
      partial[thread] = sums;
    __syncthreads();
    if (thread < half) {
      sums.primal += partial[thread + half].primal;
      sums.change += partial[thread + half].change;
      sums.multiplier += partial[thread + half].multiplier;
    }
  }
  if (thread == 0)
    reinterpret_cast<Sums *>(squares)[blockIdx.x] = sums;
}
