/* All that ISO C11 lacks. No other file names a compiler's built-in, attribute or pragma.
 *
 * JK_VECTORS is 1 where the compiler has GNU C's vectors. Defining JK_PLAIN turns every extension
 * off, as they are for any other compiler, and then only the `plain` set is built.
 */
#ifndef JK_PORTABLE_H
#define JK_PORTABLE_H

#if !defined(JK_PLAIN) && (defined(__clang__) || __GNUC__ >= 9)
#define JK_VECTORS 1
#define JK_PRAGMA(...) _Pragma(#__VA_ARGS__)
#define JK_INLINE static inline __attribute__((always_inline))
#define JK_UNROLL(times) JK_PRAGMA(GCC unroll times)
#define JK_PREFETCH(address, write, nearness) __builtin_prefetch(address, write, nearness)
#define JK_VECTOR(bytes) __attribute__((vector_size(bytes)))
#define JK_CONVERT(vector, type) __builtin_convertvector(vector, type)
/* The compiler forgets how this value was computed. */
#define JK_OPAQUE(value) __asm__("" : "+r"(value))
#ifdef __clang__
/* Given a count, Clang unrolls before it inlines, and the tiles then do not stay in registers. */
#define JK_UNROLL_FULLY
#define JK_SHUFFLE(mask, a, b, ...) __builtin_shufflevector(a, b, __VA_ARGS__)
#define JK_BEGIN_TARGET(set) \
    JK_PRAGMA(clang attribute push(__attribute__((target(set))), apply_to = function))
#define JK_END_TARGET JK_PRAGMA(clang attribute pop)
#else
#define JK_UNROLL_FULLY JK_UNROLL(24)
#define JK_SHUFFLE(mask, a, b, ...) __builtin_shuffle(a, b, (mask){__VA_ARGS__})
#define JK_BEGIN_TARGET(set) JK_PRAGMA(GCC target(set))
#define JK_END_TARGET
#endif
#else
#define JK_VECTORS 0
#define JK_PREFETCH(address, write, nearness) ((void)(address))
#endif

/* GCC does not align the stack for AVX on Windows, so there only Clang builds the wide sets. */
#if JK_VECTORS && defined(__x86_64__) && (defined(__clang__) || !defined(_WIN32))
#define JK_AVX 1
#define JK_XGETBV(low, high) __asm__ volatile("xgetbv" : "=a"(low), "=d"(high) : "c"(0))
/* Declares a function that is compiled, with all that it calls, for vectors of four lanes. Call
 * it only if the table in use has as many. This widens loops that are written in Cython. */
#define JK_WIDE __attribute__((target("avx2,fma"), flatten))
#else
#define JK_AVX 0
#define JK_WIDE
#endif

#if JK_VECTORS && defined(__aarch64__)
#define JK_NEON 1
#else
#define JK_NEON 0
#endif

#endif
