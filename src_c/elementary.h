/* exp and log on vectors. */

/* log 2 in two parts; the first ends in 21 zero bits, so an exponent times it is exact. */
static const double LOG2_HIGH = 0x1.62e42feep-1, LOG2_LOW = 0x1.a39ef35793c76p-33;

/* Adding this rounds to an integer, which then stands in the low bits of the sum. */
static const double ROUNDER = 0x1.8p52;

INLINE vec power_of_two(vec rounded) { return (vec)(((bits)rounded + 1023) << 52); }

/* exp(r) for |r| <= log(2) / 2, where the Taylor series to r^13 errs by 4e-18. */
INLINE vec exp_reduced(vec r)
{
    const vec r2 = r * r, r4 = r2 * r2;
    const vec low = (1. / 2 + r * (1. / 6)) + r2 * (1. / 24 + r * (1. / 120));
    const vec middle = (1. / 720 + r * (1. / 5040)) + r2 * (1. / 40320 + r * (1. / 362880));
    const vec high = (1. / 3628800 + r * (1. / 39916800)) +
                     r2 * (1. / 479001600 + r * (1. / 6227020800));
    return 1 + (r + r2 * (low + r4 * (middle + r4 * high)));
}

static void vector_exp(double *out, const double *in, ptrdiff_t m, jk_ahead *ahead)
{
    for (ptrdiff_t i = 0; i < m; i += JK_LANES) {
        vec x = load(in + i);
        if (i % 32 == 0) pace(ahead, 32 * 70 / JK_LANES);
        /* Beyond 750 the result is 0 or infinity anyway. NaN fails the test and passes through. */
        const bits sign = (bits)x & (bits)splat(-0.);
        x = choose((bits)((vec)((bits)x ^ sign) > 750), (vec)((bits)splat(750) | sign), x);
        const vec k = (x * 0x1.71547652b82fep0 + ROUNDER) - ROUNDER;
        const vec reduced = exp_reduced((x - k * LOG2_HIGH) - k * LOG2_LOW);
        /* 2^k in two factors, since k may lie outside the range of one exponent. */
        const vec half = k * 0.5 + ROUNDER, rest = (k - (half - ROUNDER)) + ROUNDER;
        store(out + i, reduced * power_of_two(half) * power_of_two(rest));
    }
}

static void vector_log(double *out, const double *in, ptrdiff_t m, jk_ahead *ahead)
{
    const bits root_half = (bits)splat(0x1.6a09e667f3bcdp-1);
    for (ptrdiff_t i = 0; i < m; i += JK_LANES) {
        const vec x = load(in + i);
        if (i % 32 == 0) pace(ahead, 32 * 70 / JK_LANES);
        const bits subnormal = (bits)(x < 0x1p-1022);
        /* x = 2^k (1 + f), with 1 + f between sqrt(1/2) and sqrt(2). */
        const bits moved = (bits)(x * choose(subnormal, splat(0x1p54), splat(1))) +
                           ((bits)splat(1) - root_half);
        const vec k = (vec)((moved >> 52) | (bits)splat(0x1p52)) -
                      choose(subnormal, splat(0x1p52 + 1023 + 54), splat(0x1p52 + 1023));
        const vec f = (vec)((moved << 12 >> 12) + root_half) - 1;
        /* log(1 + f) = 2 atanh(s); |s| < 0.172, so the series to s^21 errs by 1e-18. */
        const vec s = f / (2 + f), z = s * s, z2 = z * z, z4 = z2 * z2;
        const vec low = (2. / 3 + z * (2. / 5)) + z2 * (2. / 7 + z * (2. / 9));
        const vec middle = (2. / 11 + z * (2. / 13)) + z2 * (2. / 15 + z * (2. / 17));
        const vec series = z * (low + z4 * (middle + z4 * (2. / 19 + z * (2. / 21))));
        vec y = k * LOG2_HIGH + (f - (s * (f - series) - k * LOG2_LOW));
        y = choose((bits)(x < (double)INFINITY), y, x);
        y = choose((bits)(x == 0), splat(-INFINITY), y);
        store(out + i, choose((bits)(x < 0), splat(NAN), y));
    }
}
