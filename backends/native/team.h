// What the CPU and the GPU do differently. A "team" works on one problem: the vector lanes of a
// core, or the threads of a block. All its members follow the same branches, and they write to
// memory only inside `each`.
#pragma once

#ifdef __CUDACC__
#define SHARED_CODE __device__
// For a long function with several callers: a user waits while NVRTC compiles each inlined copy.
#define SHARED_ONCE __device__ __attribute__((noinline))
#define UNROLLED
#else
#define SHARED_CODE
#define SHARED_ONCE
#define UNROLLED _Pragma("GCC unroll 3")
#ifdef __clang__
// The loops of `each` may be vectorised; they need not be.
#pragma clang diagnostic ignored "-Wpass-failed"
#endif
#include <cmath>

#include "vectors.h"
#endif

namespace mmv {

using Index = long long;

template <class Real> struct Largest {
  Real value;
  Index place; // the first with that value, or -1 if no value is above zero
};

#ifdef __CUDACC__

constexpr bool kIsCpu = false;
constexpr int kWarp = 32, kMostThreads = 256;
constexpr unsigned kWholeWarp = ~0u;
constexpr Index kRowUnit = 32; // a tableau's rows hold a multiple of so many entries

SHARED_CODE inline double infinity() { return __longlong_as_double(0x7ff0000000000000); }

// A thread has few turns in these loops, and unrolling them would multiply NVRTC's time.
template <class Body> SHARED_CODE void each(Index count, Body body) {
  __syncthreads();
#pragma unroll 1
  for (Index t = threadIdx.x; t < count; t += blockDim.x)
    body(t);
  __syncthreads();
}

template <class Body> SHARED_CODE void each_in_turn(Index count, Body body) { each(count, body); }

template <class Real> SHARED_CODE Largest<Real> larger_of(Largest<Real> a, Largest<Real> b) {
  return b.value > a.value || (b.value == a.value && b.place < a.place) ? b : a;
}

// Every lane gets it. A place must fit an int.
template <class Real> SHARED_CODE Largest<Real> largest_in_warp(Largest<Real> own) {
  for (int apart = kWarp / 2; apart > 0; apart /= 2)
    own = larger_of(own, {__shfl_xor_sync(kWholeWarp, own.value, apart),
                          __shfl_xor_sync(kWholeWarp, int(own.place), apart)});
  return own;
}

// Every thread gets it. It has one barrier, and needs another before it is called again.
template <class Real> SHARED_CODE Largest<Real> largest_in_block(Largest<Real> own) {
  __shared__ Largest<Real> by_warp[kWarp];
  const unsigned lane = threadIdx.x % kWarp;
  own = largest_in_warp(own);
  if (lane == 0)
    by_warp[threadIdx.x / kWarp] = own;
  __syncthreads();
  return largest_in_warp(lane < blockDim.x / kWarp ? by_warp[lane] : own);
}

// This and `total` need a block of whole warps.
template <class Real> SHARED_CODE Largest<Real> largest(const Real *values, Index count) {
  Largest<Real> own{0, -1};
  __syncthreads();
#pragma unroll 1
  for (Index t = threadIdx.x; t < count; t += blockDim.x)
    if (values[t] > own.value)
      own = {values[t], t};
  return largest_in_block(own);
}

template <class Real, class Term> SHARED_CODE Real total(Index count, Term term) {
  __shared__ Real by_warp[kMostThreads / kWarp];
  Real own = 0;
  __syncthreads();
#pragma unroll 1
  for (Index t = threadIdx.x; t < count; t += blockDim.x)
    own += term(t);
  for (int apart = kWarp / 2; apart > 0; apart /= 2)
    own += __shfl_xor_sync(kWholeWarp, own, apart);
  if (threadIdx.x % kWarp == 0)
    by_warp[threadIdx.x / kWarp] = own;
  __syncthreads();
  Real sum = 0;
#pragma unroll 1
  for (unsigned warp = 0; warp < blockDim.x / kWarp; ++warp)
    sum += by_warp[warp];
  return sum;
}

#else

constexpr bool kIsCpu = true;
constexpr Index kRowUnit = kVectorBytes; // four vectors of floats

using std::exp, std::log, std::log1p, std::sqrt;

inline double infinity() { return HUGE_VAL; }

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

// As `each`, for a body that is too irregular for vector lanes.
template <class Body> inline void each_in_turn(Index count, Body body) {
  for (Index t = 0; t < count; ++t)
    body(t);
}

// In single precision, `count` is at most 2²⁴.
template <class Real> Largest<Real> largest(const Real *values, Index count) {
  constexpr int kLanes = kVectorBytes / sizeof(Real);
  // Two of each, so that a comparison need not wait for the one before.
  Vector<Real> most[2] = {}, firsts[2] = {}, first = {};
  Index t = 0;
  for (; t + 2 * kLanes <= count; t += 2 * kLanes, first = first + Real(1))
#pragma GCC unroll 2
    for (int v = 0; v < 2; ++v) {
      const Vector<Real> some = load(values + t + v * kLanes);
      firsts[v] = where_above(some, most[v], first, firsts[v]);
      most[v] = larger(some, most[v]);
    }
  Largest<Real> best{greatest_lane(larger(most[0], most[1])), -1};
  if (best.value > 0) {
    // As negative numbers, so that the first place is the greatest.
    const Vector<Real> none = Vector<Real>{} + Real(-1e30), top = Vector<Real>{} + best.value;
    Vector<Real> places[2];
#pragma GCC unroll 2
    for (int v = 0; v < 2; ++v) {
      Vector<Real> lanes;
#pragma GCC unroll 16
      for (int l = 0; l < kLanes; ++l)
        lanes[l] = Real(-v * kLanes - l);
      places[v] = where_above(top, most[v], none, firsts[v] * Real(-2 * kLanes) + lanes);
    }
    best.place = Index(-greatest_lane(larger(places[0], places[1])));
  }
  for (; t < count; ++t)
    if (values[t] > best.value)
      best = {values[t], t};
  return best;
}

#endif

// Hands out consecutive parts of a workspace. With a null one it only measures. On a GPU, a part
// goes to the block's shared memory if it still fits there, so take the busiest parts first.
struct Arena {
  char *memory;
  Index used;
  char *shared = nullptr;
  Index shared_left = 0;

  template <class T> SHARED_CODE T *take(Index count) {
    const Index bytes = (count * Index(sizeof(T)) + 63) / 64 * 64;
    if (!kIsCpu && bytes <= shared_left) {
      shared_left -= bytes;
      return reinterpret_cast<T *>(shared + shared_left);
    }
    T *part = memory ? reinterpret_cast<T *>(memory + used) : nullptr;
    used += bytes;
    return part;
  }
};

} // namespace mmv
