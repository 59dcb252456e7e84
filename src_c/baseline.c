/* The vectors that every processor of the build's architecture has: SSE2 on x86-64. */
#include "vector.h"

#if JK_VECTORS
#define JK_LANES 2
#define JK_TABLE jk_baseline
#define JK_NAME "baseline"
#include "table.h"
#endif
