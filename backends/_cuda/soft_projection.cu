#include "../native/soft_projection.h"
#include "blocks.cuh"

template <class Scalar>
__global__ void soft_projection(mmv::SoftProjectionTask<Scalar> task, mmv::Workspaces workspaces) {
  mmv::solve_all<mmv::SoftProjection<Scalar, mmv::NeverStop>>(task, workspaces);
}
