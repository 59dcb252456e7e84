#include "vector.h"

#if JK_AVX
#include "x86.h"

JK_BEGIN_TARGET("avx512f,avx2,fma")
#define JK_LANES 8
#define JK_TABLE jk_avx512
#define JK_NAME "avx512"
#include "join.h"
#include "table.h"
JK_END_TARGET
#endif
