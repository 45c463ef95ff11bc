#include "prelude.hpp"

#define LANES 4
#include "kernels.hpp"

const ratiofilter::Kernels* ratiofilter::portable_kernels() { return &kKernels; }
