#include "vector.h"

#if JK_AVX
#include "x86.h"

JK_BEGIN_TARGET("avx2,fma")
#define JK_LANES 4
#define JK_TABLE jk_avx2
#define JK_NAME "avx2"
#include "join.h"
#include "table.h"
JK_END_TARGET
#endif
