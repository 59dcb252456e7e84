/* Vectors made of pieces of several rows, as `neighbours` in pack.h defines them.
 *
 * On x86 a piece can be loaded straight into its place, but compilers build the plain C form
 * one element at a time.
 */

JK_INLINE __m128 two_halves(const char *low, const char *high)
{
    return _mm_loadh_pi(_mm_castsi128_ps(_mm_loadl_epi64((const void *)low)), (const void *)high);
}

JK_INLINE __m128 piece(const char *at) { return _mm_loadu_ps((const void *)at); }

JK_INLINE __m256 two_pieces(__m128 low, __m128 high)
{
    return _mm256_insertf128_ps(_mm256_castps128_ps256(low), high, 1);
}

#if JK_LANES == 4
JK_INLINE __m256d join(const char *const *row, int width, int is_float32)
{
    if (is_float32) return _mm256_cvtps_pd(two_halves(row[0], row[width]));
    return _mm256_castps_pd(two_pieces(piece(row[0]), piece(row[width])));
}
#else
JK_INLINE __m512d join(const char *const *row, int width, int is_float32)
{
    if (is_float32 && width == 4) return _mm512_cvtps_pd(two_pieces(piece(row[0]), piece(row[4])));
    if (is_float32)
        return _mm512_cvtps_pd(two_pieces(two_halves(row[0], row[2]), two_halves(row[4], row[6])));
    if (width == 4) {
        const __m512d low = _mm512_castpd256_pd512(_mm256_loadu_pd((const void *)row[0]));
        return _mm512_insertf64x4(low, _mm256_loadu_pd((const void *)row[4]), 1);
    }
    __m512 all = _mm512_insertf32x4(_mm512_castps128_ps512(piece(row[0])), piece(row[2]), 1);
    all = _mm512_insertf32x4(all, piece(row[4]), 2);
    return _mm512_castps_pd(_mm512_insertf32x4(all, piece(row[6]), 3));
}
#endif

#define JK_JOIN join
