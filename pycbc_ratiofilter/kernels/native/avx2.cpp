#include "prelude.hpp"

#ifdef RATIOFILTER_X86_TARGETS
BEGIN_TARGET("avx2,fma,bmi")
#define LANES 8
#include "kernels.hpp"
END_TARGET

const ratiofilter::Kernels* ratiofilter::avx2_kernels() {
  const bool usable = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma") &&
                      __builtin_cpu_supports("bmi");
  return usable ? &kKernels : nullptr;
}
#else
const ratiofilter::Kernels* ratiofilter::avx2_kernels() { return nullptr; }
#endif
