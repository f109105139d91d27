#include "../native/stepwise.h"
#include "blocks.cuh"

template <class Scalar>
__global__ void __launch_bounds__(mmv::kMostThreads, 2)
    stepwise(mmv::StepwiseTask<Scalar> task, char *workspaces, mmv::Index bytes) {
  mmv::solve_all<mmv::Stepwise<Scalar, mmv::NeverStop>>(task, workspaces, bytes);
}
