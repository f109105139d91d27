// The arguments that the kernels of forward selection and of the exchange share.
#pragma once

#include "../native/stepwise.h"

namespace mmv {

template <class Scalar> struct SelectionTask {
  Index batch;
  StepwiseTask<Scalar> search;
  // For each problem, whether forward selection ended at a fit that the exchange would not change.
  Optional<bool *> is_final;
};

} // namespace mmv
