#include "top.cuh"

// The mask of `top`, with `blocks` blocks for each row. They can meet only between launches, so
// each `stage` is one: a pass for each byte, and then the choice. They add up their histograms in
// `all_tallies` (rows, passes), which starts as zeros.
template <class T>
__global__ void top_spread(Strided<T> scores, int count, int blocks, Histogram *all_tallies,
                           bool *mask, int stage) {
  __shared__ Histogram histogram;
  long long row = blockIdx.x / blocks;
  long long block = blockIdx.x % blocks;
  long long length = scores.length();
  Histogram *tallies = all_tallies + row * Selection<T>::PASSES;
  Selection<T> selection = {scores.row(row), scores.step(), count};
  for (int pass = 0; pass < stage && !selection.done; ++pass)
    selection.settle(pass, tallies[pass]);
  int first = length * block / blocks;
  int end = length * (block + 1) / blocks;
  if (stage == Selection<T>::PASSES) {
    selection.choose(first, end, mask + row * length, nullptr, nullptr);
  } else if (!selection.done) {
    selection.tally(stage, first, end, histogram);
    for (int at = threadIdx.x; at < Histogram::BINS; at += blockDim.x)
      if (histogram.bins[at])
        atomicAdd(&tallies[stage].bins[at], histogram.bins[at]);
  }
}
