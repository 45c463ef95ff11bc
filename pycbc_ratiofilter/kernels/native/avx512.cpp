#include "prelude.hpp"

#ifdef RATIOFILTER_X86_TARGETS
BEGIN_TARGET("avx512f,avx512dq,avx512vl,avx512bw,avx2,fma,bmi")
#ifndef __clang__  // Clang has no such setting for one function.
#pragma GCC target("prefer-vector-width=512")
#endif
#define LANES 16
#include "kernels.hpp"
END_TARGET

const ratiofilter::Kernels* ratiofilter::avx512_kernels() {
  const bool usable = __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
                      __builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("avx512bw");
  return usable ? &kKernels : nullptr;
}
#else
const ratiofilter::Kernels* ratiofilter::avx512_kernels() { return nullptr; }
#endif
