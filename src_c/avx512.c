#include <stdint.h>
#include <string.h>

#include "vector.h"

#ifdef __x86_64__
#include <immintrin.h>

#ifdef __clang__
#pragma clang attribute push(__attribute__((target("avx512f,avx2,fma"))), apply_to = function)
#else
#pragma GCC target("avx512f,avx2,fma")
#endif

#define JK_LANES 8
#define JK_TABLE jk_avx512
#define JK_NAME "avx512"
#include "join.h"
#include "table.h"

#ifdef __clang__
#pragma clang attribute pop
#endif
#endif
