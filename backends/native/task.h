// The types that a task's fields can have. A task is a struct at the start of a line, with one
// field a line and no methods: _fields.py reads that text, and Python gives the fields by name.
//
//   Index, Flag, double          an int, a bool, a float
//   const T *                    an array to read, which is copied if it is not contiguous
//   T *                          a contiguous array to write
//   PerProblem<T>, Signals<T>    arrays to read, as below
//   Optional<an array's type>    also None, which gives null
//   a further such struct        a dict
//
// T is Scalar, RealOf<Scalar>, InDouble<Scalar>, Index, bool, float or double.
#pragma once

#include "scalars.h"

namespace mmv {

using Flag = Index; // so that every field is eight bytes long, and a task has no padding
template <class Array> using Optional = Array;

// An array whose first axis is the batch, or has length 1 and serves all problems.
template <class T> struct PerProblem {
  const T *first;
  Index step;

  SHARED_CODE const T *of(Index problem) const { return first + problem * step; }
};

// (problems, channels, signals, m). The last two axes lie in either order.
template <class T> struct Signals {
  const T *first;
  Index signal_step, sample_step;
};

// One channel's `count` signals, which begin at `given`, into rows that lie `stride` apart.
template <class Scalar, class Wide>
SHARED_CODE void read_signals(Scalar *rows, Index stride, const Wide *given,
                              const Signals<Wide> &layout, Index count, Index m) {
  for (Index j = 0; j < count; ++j)
    each(m, [out = rows + j * stride, in = given + j * layout.signal_step,
             step = layout.sample_step](Index t) { store(out[t], rounded<Scalar>(in[t * step])); });
}

} // namespace mmv
