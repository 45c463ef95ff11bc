// What the kernels need from outside.
#pragma once

#include <algorithm>
#include <cmath>
#include <map>
#include <new>
#include <type_traits>
#include <utility>

#include "api.hpp"

#if defined(__x86_64__) && defined(__GNUC__) && !defined(__clang__)
#define RATIOFILTER_X86_TARGETS
#include <immintrin.h>
// An addition alone finishes sooner than a fused one, which matters in a running sum.
#define KEEP_UNFUSED(value) asm("" : "+v"(value))
#else
#define KEEP_UNFUSED(value) static_cast<void>(value)
#endif
