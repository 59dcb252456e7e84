/* What every processor of the build's architecture runs: SSE2 on x86-64. */
#define JK_LANES 2
#define JK_TABLE jk_baseline
#define JK_NAME "baseline"
#include "table.h"
