#include "common.cuh"

// One thread for each of the `size` entries of `taken`.
template <class T, class Index>
__global__ void take_along(Strided<T> array, Strided<Index> indices, T *taken, long long size) {
  long long at = (long long)blockIdx.x * blockDim.x + threadIdx.x;
  if (at >= size)
    return;
  long long row = at / indices.length(), column = at % indices.length();
  long long index = indices.row(row)[column * indices.step()];
  // As in CuPy's own indexing, an index out of range wraps, and never reads another's memory.
  if (index < 0 || index >= array.length())
    index = (index % array.length() + array.length()) % array.length();
  taken[at] = array.row(row)[index * array.step()];
}
