// The arguments of a fit, for least_squares.h here and least_squares.cu on a GPU.
#pragma once

#include "team.h"

namespace mmv {

// Every field is eight bytes long; _tasks.py packs them in this order.
struct LeastSquaresTask {
  Index batch;
  const void *columns, *y;
  const Index *places; // null if each problem's table holds just its own columns
  bool *used;
  void *coefficients, *residual, *inverse_blocks;
  Index table_rows, channels, signals, m, width, size;
  double ridge, rounding;
};

} // namespace mmv
