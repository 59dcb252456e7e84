#include <stdint.h>
#include <string.h>

#include "vector.h"

#ifdef __x86_64__
#include <immintrin.h>

#ifdef __clang__
#pragma clang attribute push(__attribute__((target("avx2,fma"))), apply_to = function)
#else
#pragma GCC target("avx2,fma")
#endif

#define JK_LANES 4
#define JK_TABLE jk_avx2
#define JK_NAME "avx2"
#include "join.h"
#include "table.h"

#ifdef __clang__
#pragma clang attribute pop
#endif
#endif
