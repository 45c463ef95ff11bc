// What the kernels need from outside.
#pragma once

#include <algorithm>
#include <cmath>
#include <map>
#include <new>
#include <type_traits>
#include <utility>

#include "api.hpp"

#if defined(__x86_64__) && defined(__GNUC__)
#define RATIOFILTER_X86_TARGETS
#include <immintrin.h>
// Rounds a product before it is used, as PyCBC does.
#define KEEP_UNFUSED(value) asm("" : "+v"(value))

// Functions between BEGIN_TARGET and END_TARGET may use the instruction sets that it names.
#define PRAGMA(text) _Pragma(#text)
#ifdef __clang__
#define BEGIN_TARGET(sets) \
  PRAGMA(clang attribute push(__attribute__((target(sets))), apply_to = function))
#define END_TARGET PRAGMA(clang attribute pop)
#else
#define BEGIN_TARGET(sets) PRAGMA(GCC push_options) PRAGMA(GCC target(sets))
#define END_TARGET PRAGMA(GCC pop_options)
#endif
#else
#define KEEP_UNFUSED(value) static_cast<void>(value)
#endif
