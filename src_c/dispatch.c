/* Which instruction sets the processor has and the operating system saves. */
#include "vector.h"

extern const jk_vector jk_plain, jk_baseline, jk_avx2, jk_avx512, jk_neon;

#if JK_AVX
#include <cpuid.h>

static const jk_vector *const tables[] = {&jk_plain, &jk_baseline, &jk_avx2, &jk_avx512};

static int count_supported(void)
{
    const unsigned avx = bit_OSXSAVE | bit_AVX | bit_FMA;
    const unsigned ymm_state = 0x06, zmm_state = 0xe6;
    unsigned a, b, c, d, saved;
    if (!__get_cpuid(1, &a, &b, &c, &d) || (c & avx) != avx) return 2;
    JK_XGETBV(saved, d);
    if (!__get_cpuid_count(7, 0, &a, &b, &c, &d)) return 2;
    if (!(b & bit_AVX2) || (saved & ymm_state) != ymm_state) return 2;
    return (b & bit_AVX512F) && (saved & zmm_state) == zmm_state ? 4 : 3;
}
#else
static const jk_vector *const tables[] = {
    &jk_plain,
#if JK_VECTORS
    &jk_baseline,
#endif
#if JK_NEON
    &jk_neon, /* every AArch64 processor has it */
#endif
};

static int count_supported(void) { return sizeof tables / sizeof *tables; }
#endif

const jk_vector *jk_supported(int k) { return k >= 0 && k < count_supported() ? tables[k] : NULL; }
