#include "../native/restore.h"
#include "blocks.cuh"

template <class Scalar>
__global__ void restore_rows(mmv::RestoreRowsTask<Scalar> task, mmv::Workspaces workspaces) {
  mmv::solve_all<mmv::Restore<Scalar, mmv::NeverStop>>(task, workspaces);
}
