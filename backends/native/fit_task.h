// The arguments of a fit, and the part of them that concerns one channel of one problem.
#pragma once

#include "task.h"

namespace mmv {

template <class Scalar> struct LeastSquaresTask {
  Index batch;
  const InDouble<Scalar> *columns; // as rows: all of a shared Φ, or each problem's chosen ones
  Flag own;
  Index table_rows;
  Signals<InDouble<Scalar>> y;
  const Index *chosen;
  Optional<const double *> ridge;
  Index ridge_step; // from one problem's to the next; 0 if they share it
  const double *outside;
  Index channels;
  Index signals;
  Index m;
  Index width;
  Index size;
  Index fixed;
  Flag measures_spread;
  double least_pivot; // a column nearer to the earlier ones is left out
  Index *groups;
  Index *count;
  InDouble<Scalar> *coefficients;
  InDouble<Scalar> *residual;
  InDouble<Scalar> *inverse_blocks;
  double *losses;
  double *misfit;
  double *weakest;
  double *total;
  double *spread;
};

template <class Wide> struct Channel {
  const Wide *columns, *y;
  Index rows;          // up to the last slot in use
  const Index *places; // of the rows among the `columns`; -1 in an empty slot
  const double *ridge; // by row
  Wide *coefficients, *residual, *inverse_blocks;
};

} // namespace mmv
