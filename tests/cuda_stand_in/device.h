// What NVRTC gives every kernel, for g++. threads.cpp defines the rest.
// g++ would instantiate C++17's special functions anew for each kernel, at a third of its build.
#define _GLIBCXX_BITS_SPECFUN_H 1
#include <assert.h>
#include <float.h>
#include <math.h>
#include <stddef.h>
#include <string.h>

#define __device__
#define __host__
#define __global__
#define __forceinline__ inline
#define __launch_bounds__(...)
#define __align__(bytes) __attribute__((aligned(bytes)))
#define __shared__ static // one block runs at a time
#define __CUDACC_VER_MAJOR__ 13

#ifdef __SANITIZE_THREAD__
#define STAND_IN_UNTRACED __attribute__((no_sanitize_thread, noipa))
#define STAND_IN_NOTE_ATOMIC(at) stand_in_atomic(at, sizeof *at)
#else
#define STAND_IN_UNTRACED
#define STAND_IN_NOTE_ATOMIC(at)
#endif

struct dim3 {
  unsigned x, y, z;
};
constexpr int warpSize = 32;

#pragma GCC visibility push(default)
extern "C" {
extern dim3 threadIdx, blockIdx, blockDim, gridDim;
extern char stand_in_shared[];
void __syncthreads();
void __syncwarp(unsigned mask = ~0u);
int stand_in_lane();
unsigned long long stand_in_shuffle(unsigned long long value, int lane);
unsigned __ballot_sync(unsigned mask, int predicate);
void stand_in_atomic(void *at, size_t size);
}
#pragma GCC visibility pop

inline int __any_sync(unsigned mask, int holds) { return __ballot_sync(mask, holds) != 0; }
inline int __all_sync(unsigned mask, int holds) { return __ballot_sync(mask, !holds) == 0; }

template <class To, class From> inline To stand_in_bits(From from) {
  To to{};
  memcpy(&to, &from, sizeof(To) < sizeof(From) ? sizeof(To) : sizeof(From));
  return to;
}

template <class T> T __shfl_sync(unsigned, T value, int lane, int width = warpSize) {
  static_assert(sizeof(T) <= 8);
  lane = stand_in_lane() / width * width + lane % width;
  return stand_in_bits<T>(stand_in_shuffle(stand_in_bits<unsigned long long>(value), lane));
}
template <class T> T __shfl_down_sync(unsigned mask, T value, int by, int width = warpSize) {
  int own = stand_in_lane() % width;
  return __shfl_sync(mask, value, own + by < width ? own + by : own, width);
}
template <class T> T __shfl_up_sync(unsigned mask, T value, int by, int width = warpSize) {
  int own = stand_in_lane() % width;
  return __shfl_sync(mask, value, own >= by ? own - by : own, width);
}
template <class T> T __shfl_xor_sync(unsigned mask, T value, int bits) {
  return __shfl_sync(mask, value, stand_in_lane() ^ bits);
}

inline int __popc(unsigned x) { return __builtin_popcount(x); }
inline int __popcll(unsigned long long x) { return __builtin_popcountll(x); }
inline int __clz(int x) { return x ? __builtin_clz(x) : 32; }
inline int __clzll(long long x) { return x ? __builtin_clzll(x) : 64; }
inline int __ffs(int x) { return __builtin_ffs(x); }
inline int __ffsll(long long x) { return __builtin_ffsll(x); }
inline float __int_as_float(int x) { return stand_in_bits<float>(x); }
inline int __float_as_int(float x) { return stand_in_bits<int>(x); }
inline double __longlong_as_double(long long x) { return stand_in_bits<double>(x); }
inline long long __double_as_longlong(double x) { return stand_in_bits<long long>(x); }
inline double __hiloint2double(int high, int low) {
  return __longlong_as_double((long long)high << 32 | (unsigned)low);
}
inline float rsqrt(float x) { return 1 / sqrtf(x); }
inline double rsqrt(double x) { return 1 / sqrt(x); }

#define STAND_IN_EXTREMES(T)                                                                       \
  inline T min(T a, T b) { return a < b ? a : b; }                                                 \
  inline T max(T a, T b) { return a > b ? a : b; }
STAND_IN_EXTREMES(int)
STAND_IN_EXTREMES(unsigned)
STAND_IN_EXTREMES(long)
STAND_IN_EXTREMES(unsigned long)
STAND_IN_EXTREMES(long long)
STAND_IN_EXTREMES(unsigned long long)
inline float min(float a, float b) { return fminf(a, b); }
inline float max(float a, float b) { return fmaxf(a, b); }
inline double min(double a, double b) { return fmin(a, b); }
inline double max(double a, double b) { return fmax(a, b); }

// Threads take turns only at barriers, so every update is atomic.
#define STAND_IN_ATOMIC(name, updated)                                                             \
  template <class T, class V> STAND_IN_UNTRACED T name(T *at, V given) {                           \
    STAND_IN_NOTE_ATOMIC(at);                                                                      \
    const T old = *at, value = T(given);                                                           \
    *at = updated;                                                                                 \
    return old;                                                                                    \
  }
STAND_IN_ATOMIC(atomicExch, value)
STAND_IN_ATOMIC(atomicAdd, old + value)
STAND_IN_ATOMIC(atomicOr, old | value)
STAND_IN_ATOMIC(atomicMin, min(old, value))
STAND_IN_ATOMIC(atomicMax, max(old, value))

#ifdef STAND_IN_COMPLEX
#include <cupy/complex.cuh>
#endif
#include <cupy/carray.cuh>
#include <cupy/math_constants.h>

// Calls a kernel with cuLaunchKernel's list of pointers to its arguments.
template <int... At> struct StandInPositions {};
template <class... Parameter, int... At>
STAND_IN_UNTRACED inline void stand_in_call(void (*kernel)(Parameter...), void **given,
                                            StandInPositions<At...>) {
  kernel(*(Parameter *)given[At]...);
}
template <class... Parameter>
inline void stand_in_call(void (*kernel)(Parameter...), void **given) {
  stand_in_call(kernel, given, StandInPositions<__integer_pack(int(sizeof...(Parameter)))...>{});
}
#define STAND_IN_ENTRY(name, ...)                                                                  \
  extern "C" __attribute__((visibility("default"))) void name(void **given) {                      \
    stand_in_call(&__VA_ARGS__, given);                                                            \
  }
