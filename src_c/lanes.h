/* The vector type, JK_LANES doubles wide, and the few operations that C lacks for it. */
#include <math.h>
#include <stdint.h>
#include <string.h>

#include "vector.h"

#define INLINE JK_INLINE
#define UNROLL JK_UNROLL_FULLY
#define TWICE JK_UNROLL(2)
#define SHUFFLE(a, b, ...) JK_SHUFFLE(bits, a, b, __VA_ARGS__)

typedef double vec JK_VECTOR(8 * JK_LANES);
typedef uint64_t bits JK_VECTOR(8 * JK_LANES);
typedef float narrow JK_VECTOR(4 * JK_LANES);

/* EVENS and ODDS take one lane from each pair of a and of b, in turn. KEPT_PAIRS and
 * SWAPPED_PAIRS do the like with one pair from each four lanes. */
#if JK_LANES == 2
#define EACH_LANE(f) {f(0), f(1)}
#define EVENS(a, b) SHUFFLE(a, b, 0, 2)
#define ODDS(a, b) SHUFFLE(a, b, 1, 3)
#elif JK_LANES == 4
#define EACH_LANE(f) {f(0), f(1), f(2), f(3)}
#define EVENS(a, b) SHUFFLE(a, b, 0, 4, 2, 6)
#define ODDS(a, b) SHUFFLE(a, b, 1, 5, 3, 7)
#define KEPT_PAIRS(a, b) SHUFFLE(a, b, 0, 1, 6, 7)
#define SWAPPED_PAIRS(a, b) SHUFFLE(a, b, 2, 3, 4, 5)
#else
#define EACH_LANE(f) {f(0), f(1), f(2), f(3), f(4), f(5), f(6), f(7)}
#define EVENS(a, b) SHUFFLE(a, b, 0, 8, 2, 10, 4, 12, 6, 14)
#define ODDS(a, b) SHUFFLE(a, b, 1, 9, 3, 11, 5, 13, 7, 15)
#define KEPT_PAIRS(a, b) SHUFFLE(a, b, 0, 1, 10, 11, 4, 5, 14, 15)
#define SWAPPED_PAIRS(a, b) SHUFFLE(a, b, 2, 3, 8, 9, 6, 7, 12, 13)
#endif

typedef double pair JK_VECTOR(16);
typedef double quad JK_VECTOR(32);

INLINE ptrdiff_t least(ptrdiff_t a, ptrdiff_t b) { return a < b ? a : b; }

INLINE vec load(const void *from)
{
    vec v;
    memcpy(&v, from, sizeof v);
    return v;
}

INLINE void store(double *to, vec v) { memcpy(to, &v, sizeof v); }

INLINE vec splat(double x) { return x - (vec){0}; }

INLINE vec choose(bits mask, vec yes, vec no)
{
    return (vec)((mask & (bits)yes) | (~mask & (bits)no));
}

/* The sum of a's lanes, and that of b's. */
INLINE pair totals(vec a, vec b)
{
    vec both = EVENS(a, b) + ODDS(a, b);
    pair sum = {both[0], both[1]};
    UNROLL for (int k = 2; k < JK_LANES; k += 2) sum += (pair){both[k], both[k + 1]};
    return sum;
}

/* out[k] += the sum of v[k]'s lanes, for k < count. */
INLINE void add_totals(double *out, const vec *v, int count)
{
#if JK_LANES > 2
    if (count == 4) {
        const vec a = EVENS(v[0], v[1]) + ODDS(v[0], v[1]);
        const vec b = EVENS(v[2], v[3]) + ODDS(v[2], v[3]);
        const vec all = KEPT_PAIRS(a, b) + SWAPPED_PAIRS(a, b);
        quad sum;
        memcpy(&sum, out, sizeof sum);
        UNROLL for (int k = 0; k < JK_LANES; k += 4)
            sum += (quad){all[k], all[k + 1], all[k + 2], all[k + 3]};
        memcpy(out, &sum, sizeof sum);
        return;
    }
#endif
    UNROLL for (int k = 0; k < count; k += 2) {
        pair sum = totals(v[k], v[k + 1 < count ? k + 1 : k]);
        out[k] += sum[0];
        if (k + 1 < count) out[k + 1] += sum[1];
    }
}

INLINE void fetch(size_t address) { JK_PREFETCH((const void *)address, 0, 2); }

/* Count some work, and prefetch the pieces that it makes due. */
INLINE void pace(jk_ahead *ahead, ptrdiff_t work)
{
    const jk_piece *next = ahead->next;
    for (work += ahead->work; work > 0 && next < ahead->end; work -= ahead->gap, next++) {
        const size_t start = next->start, stride = next->stride, row = ahead->row;
        if (next->index) {
            UNROLL for (int k = 0; k < JK_LINES; k++) fetch(start + stride * next->index[row + k]);
        } else {
            UNROLL for (int k = 0; k < JK_LINES; k++) fetch(start + stride * row + 64 * k);
        }
    }
    ahead->next = next;
    ahead->work = work;
}
