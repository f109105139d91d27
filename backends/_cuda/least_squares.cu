#include "../native/least_squares.h"
#include "blocks.cuh"
#include "regression.cuh"

template <class Wide, class Narrow>
__global__ void __launch_bounds__(mmv::kMostThreads, 2)
    least_squares(mmv::LeastSquaresTask<Wide> task, mmv::Workspaces workspaces) {
  using Worker = mmv::LeastSquares<Wide, mmv::Regression<Wide, Narrow>, mmv::NeverStop>;
  mmv::solve_all<Worker>(task, workspaces);
}
