// For the kernels on CuPy's own types. kernel.py puts CuPy's complex numbers first if they are
// used.
#pragma once

// An array in any layout, passed by value; see `strided` in kernel.py. Its rows lie along the last
// axis and are numbered in row-major order.
template <class T> struct Strided {
  static constexpr int AXES = 5;
  T *data;
  long long shape[AXES], strides[AXES]; // in elements

  __device__ long long length() const { return shape[AXES - 1]; }
  __device__ long long step() const { return strides[AXES - 1]; }
  __device__ T *row(long long number) const {
    T *start = data;
    for (int axis = AXES - 2; axis >= 0; --axis) {
      if (shape[axis] == 1)
        continue; // spares a slow division
      start += number % shape[axis] * strides[axis];
      number /= shape[axis];
    }
    return start;
  }
};

template <class T> struct RealOf {
  using type = typename T::value_type;
};
template <> struct RealOf<float> {
  using type = float;
};
template <> struct RealOf<double> {
  using type = double;
};
template <class T> using Real = typename RealOf<T>::type;

__device__ inline float conjugate(float x) { return x; }
__device__ inline double conjugate(double x) { return x; }
template <class Z> __device__ Z conjugate(Z z) { return Z(z.real(), -z.imag()); }

__device__ inline float real_part(float x) { return x; }
__device__ inline double real_part(double x) { return x; }
template <class Z> __device__ Real<Z> real_part(Z z) { return z.real(); }

__device__ inline float abs2(float x) { return x * x; }
__device__ inline double abs2(double x) { return x * x; }
template <class Z> __device__ Real<Z> abs2(Z z) { return abs2(z.real()) + abs2(z.imag()); }

// The shared memory that the launch asked for.
template <class T> __device__ T *shared_memory() {
  extern __shared__ __align__(16) char shared_bytes[];
  return reinterpret_cast<T *>(shared_bytes);
}
