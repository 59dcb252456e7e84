#include "vector.h"

#if JK_NEON
#define JK_LANES 2
#define JK_TABLE jk_neon
#define JK_NAME "neon"
#include "table.h"
#endif
