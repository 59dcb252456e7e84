/* The system's headers, which must be read before the target changes. */
#include <immintrin.h>
#include <math.h>
#include <stdint.h>
#include <string.h>

/* Before version 19, clang-cl declares only the sets that the whole file is compiled for. */
#ifdef _MSC_VER
#include <smmintrin.h>

#include <avxintrin.h>

#include <avx2intrin.h>
#include <avx512fintrin.h>
#endif
