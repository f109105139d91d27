#include "common.cuh"

// The largest scores of each row, by radix selection: one block for each row.

// An entry's standing: by score, with NaN last, and then by position, so that no two are equal.
struct Key {
  unsigned long long score; // ordered as the scores are, from the highest bit down
  unsigned earliness;

  __device__ bool operator>=(const Key &other) const {
    return score != other.score ? score > other.score : earliness >= other.earliness;
  }
};

__device__ inline unsigned long long bits_of(double x) { return __double_as_longlong(x); }
__device__ inline unsigned long long bits_of(float x) {
  return (unsigned long long)__float_as_int(x) << 32;
}

template <class T> __device__ Key key_of(T score, unsigned position) {
  constexpr unsigned long long SIGN = 1ull << 63, USED = ~0ull << (64 - 8 * sizeof(T));
  unsigned long long bits = score == 0 ? 0 : bits_of(score); // −0 ties with 0
  return {score != score ? 0 : (bits & SIGN ? ~bits & USED : bits | SIGN), ~position};
}

// A key that exactly `count` entries reach. It is settled a byte at a time, from the highest.
template <class T> __device__ Key find_cut(const T *scores, long long step, int length, int count) {
  __shared__ int histogram[256], by_sixteen[16], settled_byte, still_wanted, still_tied;
  Key cut = {0, 0}, settled = {0, 0};
  for (int pass = 0; pass < sizeof(T) + sizeof(unsigned); ++pass) {
    bool of_score = pass < sizeof(T);
    int shift = of_score ? 56 - 8 * pass : 24 - 8 * (pass - sizeof(T));
    for (int at = threadIdx.x; at < 256; at += blockDim.x)
      histogram[at] = 0;
    if (threadIdx.x < 16)
      by_sixteen[threadIdx.x] = 0;
    __syncthreads();
    for (int at = threadIdx.x; at < length; at += blockDim.x) {
      Key key = key_of(scores[at * step], at);
      if ((key.score & settled.score) != cut.score)
        continue;
      if ((key.earliness & settled.earliness) != cut.earliness)
        continue;
      int byte = (of_score ? key.score : key.earliness) >> shift & 255;
      atomicAdd(&histogram[byte], 1);
      atomicAdd(&by_sixteen[byte / 16], 1);
    }
    __syncthreads();
    if (threadIdx.x == 0) {
      int byte = 255;
      for (; by_sixteen[byte / 16] < count; byte -= 16)
        count -= by_sixteen[byte / 16];
      for (; histogram[byte] < count; --byte)
        count -= histogram[byte];
      settled_byte = byte, still_wanted = count, still_tied = histogram[byte];
    }
    __syncthreads();
    if (of_score) {
      cut.score |= (unsigned long long)settled_byte << shift, settled.score |= 255ull << shift;
    } else {
      cut.earliness |= (unsigned)settled_byte << shift, settled.earliness |= 255u << shift;
    }
    if (still_wanted == still_tied)
      break;
  }
  return cut;
}

// Fills either `mask` (rows, length) or `indices` (rows, count), largest first; the other is null.
// `indices` needs shared memory for `count` keys.
template <class T>
__global__ void top(Strided<T> all_scores, int count, bool *mask, long long *indices) {
  const T *scores = all_scores.row(blockIdx.x);
  long long row = blockIdx.x, step = all_scores.step();
  int length = all_scores.length();
  __shared__ int found;
  if (threadIdx.x == 0)
    found = 0;
  Key cut = find_cut(scores, step, length, count);

  Key *chosen = shared_memory<Key>();
  for (int at = threadIdx.x; at < length; at += blockDim.x) {
    Key key = key_of(scores[at * step], at);
    if (mask)
      mask[row * length + at] = key >= cut;
    else if (key >= cut)
      chosen[atomicAdd(&found, 1)] = key;
  }
  if (mask)
    return;
  __syncthreads();
  for (int at = threadIdx.x; at < count; at += blockDim.x) {
    Key key = chosen[at];
    int ahead = 0;
    for (int other = 0; other < count; ++other)
      ahead += !(key >= chosen[other]);
    indices[row * count + ahead] = ~key.earliness;
  }
}
