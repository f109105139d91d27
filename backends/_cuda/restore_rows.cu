#include "../native/restore.h"
#include "blocks.cuh"

template <class Scalar>
__global__ void restore_rows(mmv::RestoreRowsTask<Scalar> task, char *workspaces,
                             mmv::Index bytes) {
  mmv::solve_all<mmv::Restore<Scalar, mmv::NeverStop>>(task, workspaces, bytes);
}
