/* One instruction set's table. The including file defines JK_LANES, JK_TABLE and JK_NAME. */
#include "lanes.h"

#include "elementary.h"
#include "pack.h"
#include "products.h"
#include "gaps.h"
#include "narrow.h"

const jk_vector JK_TABLE = {
    JK_NAME, JK_LANES, pack, gram, triangular, product, combine, project, vector_exp, vector_log,
    gaps, narrow_gram, narrow_steps,
};
