// What the CPU and the GPU do differently. A "team" works on one problem: the vector lanes of a
// core, or the threads of a block. All its members follow the same branches, and they write to
// memory only inside `each`.
#pragma once

#ifdef __CUDACC__
#define SHARED_CODE __device__
// For a long function with several callers: a user waits while NVRTC compiles each inlined copy.
#define SHARED_ONCE __device__ __attribute__((noinline))
#else
#define SHARED_CODE
#define SHARED_ONCE
#include <cmath>
#endif

namespace mmv {

using Index = long long;

template <class Real> struct Largest {
  Real value;
  Index place; // the first with that value, or -1 if no value is above zero
};

#ifdef __CUDACC__

constexpr int kMostThreads = 256;

// A thread has few turns in these loops, and unrolling them would multiply NVRTC's time.
template <class Body> SHARED_CODE void each(Index count, Body body) {
  __syncthreads();
#pragma unroll 1
  for (Index t = threadIdx.x; t < count; t += blockDim.x)
    body(t);
  __syncthreads();
}

// The block's size must be a power of two.
template <class Real> SHARED_CODE Largest<Real> largest(const Real *values, Index count) {
  __shared__ Largest<Real> found[kMostThreads];
  Largest<Real> own{0, -1};
  __syncthreads();
#pragma unroll 1
  for (Index t = threadIdx.x; t < count; t += blockDim.x)
    if (values[t] > own.value)
      own = {values[t], t};
  found[threadIdx.x] = own;
  for (unsigned half = blockDim.x / 2; half > 0; half /= 2) {
    __syncthreads();
    if (threadIdx.x < half) {
      const Largest<Real> other = found[threadIdx.x + half];
      if (other.value > own.value || (other.value == own.value && other.place < own.place))
        found[threadIdx.x] = own = other;
    }
  }
  __syncthreads();
  return found[0];
}

template <class Real, class Term> SHARED_CODE Real total(Index count, Term term) {
  __shared__ Real sums[kMostThreads];
  Real own = 0;
  __syncthreads();
#pragma unroll 1
  for (Index t = threadIdx.x; t < count; t += blockDim.x)
    own += term(t);
  sums[threadIdx.x] = own;
  for (unsigned half = blockDim.x / 2; half > 0; half /= 2) {
    __syncthreads();
    if (threadIdx.x < half)
      sums[threadIdx.x] += sums[threadIdx.x + half];
  }
  __syncthreads();
  return sums[0];
}

#else

using std::exp, std::log, std::log1p;

template <class Real, class Term> inline Real total(Index count, Term term) {
  Real sum = 0;
#pragma omp simd reduction(+ : sum)
  for (Index t = 0; t < count; ++t)
    sum += term(t);
  return sum;
}

template <class Body> inline void each(Index count, Body body) {
#pragma omp simd
  for (Index t = 0; t < count; ++t)
    body(t);
}

template <class Real> Largest<Real> largest(const Real *values, Index count) {
  // By lanes, as compilers do not vectorise a floating-point maximum on their own.
  constexpr int kLanes = 64 / sizeof(Real);
  Real lanes[kLanes] = {};
  const Index whole = count - count % kLanes;
  for (Index t = 0; t < whole; t += kLanes)
    each(kLanes, [&](Index l) { lanes[l] = values[t + l] > lanes[l] ? values[t + l] : lanes[l]; });
  Largest<Real> best{0, -1};
  for (int l = 0; l < kLanes; ++l)
    best.value = lanes[l] > best.value ? lanes[l] : best.value;
  for (int l = 0; l < kLanes && best.value > 0; ++l)
    for (Index t = l; lanes[l] == best.value && t < whole; t += kLanes)
      if (values[t] == best.value) {
        best.place = best.place < 0 || t < best.place ? t : best.place;
        break;
      }
  for (Index t = whole; t < count; ++t)
    if (values[t] > best.value)
      best = {values[t], t};
  return best;
}

#endif

// Hands out consecutive parts of a workspace. With a null one it only measures.
struct Arena {
  char *memory;
  Index used;

  template <class T> SHARED_CODE T *take(Index count) {
    T *part = memory ? reinterpret_cast<T *>(memory + used) : nullptr;
    used += (count * Index(sizeof(T)) + 63) / 64 * 64;
    return part;
  }
};

} // namespace mmv
