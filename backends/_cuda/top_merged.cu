#include "top.cuh"

// As `top`, for a long row of which few entries are wanted, in two launches. First each of a row's
// `blocks` blocks leaves the best `count` of its span, which has at least so many entries, in
// `finalists` (rows, blocks, count). Then one block for each row takes the best of those.
template <class T>
__global__ void top_merged(Strided<T> scores, int count, int blocks, Key *finalists, bool *mask,
                           long long *indices, bool is_final) {
  __shared__ Histogram histogram;
  __shared__ int found;
  if (threadIdx.x == 0)
    found = 0;
  long long length = scores.length();
  long long row = is_final ? blockIdx.x : blockIdx.x / blocks;
  bool *row_mask = mask ? mask + row * length : nullptr;
  Selection<T> selection = {scores.row(row), scores.step(), count};

  if (!is_final) {
    long long block = blockIdx.x % blocks;
    int first = length * block / blocks;
    int end = length * (block + 1) / blocks;
    selection.settle_alone(first, end, histogram);
    selection.choose(first, end, nullptr, finalists + (row * blocks + block) * count, &found);
    for (int at = first + threadIdx.x; mask && at < end; at += blockDim.x)
      row_mask[at] = false;
    return;
  }
  selection.keys = finalists + row * blocks * count;
  selection.settle_alone(0, blocks * count, histogram);
  Key *chosen = shared_memory<Key>();
  selection.choose(0, blocks * count, row_mask, chosen, &found);
  if (mask)
    return;
  __syncthreads();
  put_in_order(chosen, count, 0, count, indices + row * count);
}
