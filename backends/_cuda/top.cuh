// The largest scores of a row, by radix selection. The key that exactly `count` entries reach is
// settled a byte at a time, from the highest. Every thread of a block must make each call.
#pragma once
#include "common.cuh"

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

// How many of the keys that are still undecided have each value of the next byte.
struct Histogram {
  static constexpr int BINS = 256 + 16;
  int bins[BINS]; // the last 16 are sums of 16 each, which shorten the search
};

template <class T> struct Selection {
  static constexpr int PASSES = sizeof(T) + sizeof(unsigned);
  const T *scores;
  long long step;
  int wanted; // of the keys that match `cut` in the `settled` bits
  Key cut = {0, 0}, settled = {0, 0};
  bool done = false;
  const Key *keys = nullptr; // if given, the entries are these, in place of `scores`

  __device__ Key key(int at) const { return keys ? keys[at] : key_of(scores[at * step], at); }
  __device__ static bool of_score(int pass) { return pass < sizeof(T); }
  __device__ static int shift(int pass) {
    return of_score(pass) ? 56 - 8 * pass : 24 - 8 * (pass - sizeof(T));
  }

  // Fills `histogram`, in shared memory, from the entries between `first` and `end`.
  __device__ void tally(int pass, int first, int end, Histogram &histogram) const {
    for (int at = threadIdx.x; at < Histogram::BINS; at += blockDim.x)
      histogram.bins[at] = 0;
    __syncthreads();
    for (int at = first + threadIdx.x; at < end; at += blockDim.x) {
      Key one = key(at);
      if ((one.score & settled.score) != cut.score)
        continue;
      if ((one.earliness & settled.earliness) != cut.earliness)
        continue;
      int byte = (of_score(pass) ? one.score : one.earliness) >> shift(pass) & 255;
      atomicAdd(&histogram.bins[byte], 1);
      atomicAdd(&histogram.bins[256 + byte / 16], 1);
    }
    __syncthreads();
  }

  // Settles one more byte of `cut`, from the histogram of the whole row.
  __device__ void settle(int pass, const Histogram &histogram) {
    int byte = 255;
    for (; histogram.bins[256 + byte / 16] < wanted; byte -= 16)
      wanted -= histogram.bins[256 + byte / 16];
    for (; histogram.bins[byte] < wanted; --byte)
      wanted -= histogram.bins[byte];
    done = wanted == histogram.bins[byte];
    if (of_score(pass)) {
      cut.score |= (unsigned long long)byte << shift(pass);
      settled.score |= 255ull << shift(pass);
    } else {
      cut.earliness |= (unsigned)byte << shift(pass);
      settled.earliness |= 255u << shift(pass);
    }
    __syncthreads(); // before the histogram is filled again
  }

  // Settles `cut` among the entries between `first` and `end`, with no other block's help.
  __device__ void settle_alone(int first, int end, Histogram &histogram) {
    for (int pass = 0; pass < PASSES && !done; ++pass) {
      tally(pass, first, end, histogram);
      settle(pass, histogram);
    }
  }

  // Marks the entries that reach the cut in `mask`; or if that is null, appends them to `chosen`.
  __device__ void choose(int first, int end, bool *mask, Key *chosen, int *found) const {
    for (int at = first + threadIdx.x; at < end; at += blockDim.x) {
      Key one = key(at);
      if (mask)
        mask[~one.earliness] = one >= cut;
      else if (one >= cut)
        chosen[atomicAdd(found, 1)] = one;
    }
  }
};

// Writes the positions of the keys from `first` to `end`, each at its rank among all `count`.
__device__ inline void put_in_order(const Key *chosen, int count, int first, int end,
                                    long long *indices) {
  for (int at = first + threadIdx.x; at < end; at += blockDim.x) {
    Key key = chosen[at];
    int ahead = 0;
    for (int other = 0; other < count; ++other)
      ahead += !(key >= chosen[other]);
    indices[ahead] = ~key.earliness;
  }
}
