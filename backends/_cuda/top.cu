#include "top.cuh"

// One block for each row. Fills either `mask` (rows, length) or `indices` (rows, count), largest
// first; the other is null. `indices` needs shared memory for `count` keys.
template <class T>
__global__ void top(Strided<T> scores, int count, bool *mask, long long *indices) {
  __shared__ Histogram histogram;
  __shared__ int found;
  long long row = blockIdx.x;
  int length = scores.length();
  if (threadIdx.x == 0)
    found = 0;
  Selection<T> selection = {scores.row(row), scores.step(), count};
  selection.settle_alone(0, length, histogram);
  Key *chosen = shared_memory<Key>();
  selection.choose(0, length, mask ? mask + row * length : nullptr, chosen, &found);
  if (mask)
    return;
  __syncthreads();
  put_in_order(chosen, count, 0, count, indices + row * count);
}
