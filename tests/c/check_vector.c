/* Checks the vector primitives against plain loops, for every table the processor runs.
 *
 * It needs no Python, so it also runs cross-compiled under an emulator. With EIGHT_LANES it also
 * builds AVX-512's tiles for the baseline, which checks them on a processor that lacks it.
 */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "vector.h"

#ifdef EIGHT_LANES
#define JK_LANES 8
#define JK_TABLE eight_lanes
#define JK_NAME "eight-lanes"
#include "table.h"
#endif

enum { MOST = 293, ROWS = 400 };

static int failures;
static jk_ahead idle;
static double panel[MOST * JK_STRIDE], before[MOST * JK_STRIDE], added[MOST * JK_STRIDE];

static double draw(void) { return 2. * rand() / RAND_MAX - 1; }

static void expect(const char *what, double got, double want, double tolerance)
{
    if (got == want || (isnan(got) && isnan(want))) return;
    if (isfinite(want) && fabs(got - want) <= tolerance) return;
    if (failures++ < 10) printf("%s: %.17g instead of %.17g\n", what, got, want);
}

static void check_pack(const jk_vector *v, int p, int m, int layout, int is_float32, int gathered)
{
    const int size = is_float32 ? 4 : 8, first = 5;
    const int down[] = {p, 1, 2 * p}, across[] = {1, ROWS, 2};
    /* Exactly as large as needed, and odd in address, for the sanitizers. */
    const int count = (ROWS - 1) * down[layout] + (p - 1) * across[layout] + 1;
    char *memory = malloc(count * size + 1), *data = memory + 1;
    double shift[MOST], anchor[JK_PANEL] = {0};
    ptrdiff_t index[ROWS];
    const jk_block block = {data, gathered ? index : NULL, ROWS, p, down[layout] * size,
                            across[layout] * size, is_float32};
    for (int k = 0; k < count; k++) {
        const double twice = k;
        const float single = k;
        memcpy(data + k * size, is_float32 ? (const void *)&single : (const void *)&twice, size);
    }
    for (int i = 0; i < ROWS; i++) index[i] = gathered ? rand() % ROWS : i;
    for (int i = 0; i < m; i++) anchor[i] = i % 3;
    for (int j = 0; j < p; j++) shift[j] = j + 0.5;
    for (int k = 0; k < p * JK_STRIDE; k++) panel[k] = NAN;
    v->pack(panel, &block, first, m, shift, anchor, &idle);
    for (int j = 0; j < p; j++)
        for (int i = 0; i < m || i % JK_GRAIN; i++) {
            const double raw = index[first + i] * down[layout] + j * across[layout];
            expect("pack", panel[j * JK_STRIDE + i], i < m ? raw - shift[j] * anchor[i] : 0, 0);
        }
    free(memory);
}

static void check_gaps(const jk_vector *v, int p, int m, int layout, int is_float32)
{
    const int size = is_float32 ? 4 : 8, first = 5, rows = first + m;
    const int down = layout == 0 ? 1 : p, across = layout == 0 ? rows : 1, gathered = layout == 2;
    char *memory = malloc(rows * p * size + 1), *data = memory + 1;
    double weight[m], terms[JK_GAP_TERMS * m], out[JK_GAP_TERMS * p];
    ptrdiff_t index[rows];
    const jk_block block = {data, gathered ? index : NULL, rows, p, down * size, across * size,
                            is_float32};
    for (int k = 0; k < rows * p; k++) {
        const double twice = k % 101;
        const float single = k % 101;
        memcpy(data + k * size, is_float32 ? (const void *)&single : (const void *)&twice, size);
    }
    for (int i = 0; i < rows; i++) index[i] = gathered ? rand() % rows : i;
    for (int i = 0; i < m; i++) weight[i] = rand() % 50;
    for (int k = 0; k < JK_GAP_TERMS * m; k++) terms[k] = rand() % 9 - 4;
    for (int k = 0; k < JK_GAP_TERMS * p; k++) out[k] = k;
    v->gaps(out, p, &block, first, m, weight, terms, m);
    for (int k = 0; k < JK_GAP_TERMS * p; k++) {
        double sum = k;
        for (int i = 0; i < m; i++)
            sum += ((index[first + i] * down + k % p * across) % 101 - weight[i]) *
                   terms[k / p * m + i];
        expect("gaps", out[k], sum, 0);
    }
    free(memory);
}

static void check_products(const jk_vector *v, int p, int m)
{
    double weight[JK_PANEL] = {0}, lower[MOST * MOST], combined[JK_PANEL], norm[JK_PANEL];
    double plain[p * p], weighted[p * p], projected[MOST] = {0};
    /* Prefetching never faults, wherever it points. */
    const ptrdiff_t index[JK_PANEL + JK_LINES] = {0};
    const jk_piece pieces[] = {{(size_t)before, 8, NULL}, {0, 8, index}, {(size_t)-1, 80, NULL}};
    jk_ahead ahead = {pieces, pieces + 3, JK_PANEL, 0, p};
    for (int k = 0; k < p * JK_STRIDE; k++) before[k] = panel[k] = k % JK_STRIDE < m ? draw() : 0;
    for (int k = 0; k < p * p; k++) lower[k] = draw(), plain[k] = weighted[k] = 0;
    for (int i = 0; i < m; i++) weight[i] = draw();
    v->gram(plain, panel, NULL, p, m, &ahead);
    v->gram(weighted, panel, weight, p, m, &ahead);
    v->project(projected, panel, weight, p, m, &ahead);
    v->combine(combined, weight, panel, lower, p, m, &ahead);
    memcpy(added, panel, p * JK_STRIDE * sizeof *panel);
    v->product(added, panel, lower, p, p, m, &ahead);
    v->triangular(panel, norm, lower, p, m, &ahead);
    for (int j = 0; j < p; j++) {
        double dot = 0;
        for (int i = 0; i < m; i++) dot += before[j * JK_STRIDE + i] * weight[i];
        expect("project", projected[j], dot, 1e-13);
        for (int k = 0; k < p; k++) {
            double a = 0, b = 0;
            for (int i = 0; i < m && k <= j; i++) {
                a += before[j * JK_STRIDE + i] * before[k * JK_STRIDE + i];
                b += before[j * JK_STRIDE + i] * before[k * JK_STRIDE + i] * weight[i];
            }
            expect("gram", plain[j * p + k], a, 1e-13);
            expect("weighted gram", weighted[j * p + k], b, 1e-13);
        }
    }
    for (int i = 0; i < m; i++) {
        double sum = weight[i], squares = 0;
        for (int j = 0; j < p; j++) {
            double z = 0, full = before[j * JK_STRIDE + i];
            for (int k = 0; k < p; k++) full += lower[j * p + k] * before[k * JK_STRIDE + i];
            expect("product", added[j * JK_STRIDE + i], full, 1e-13);
            for (int k = 0; k <= j; k++) z += lower[j * p + k] * before[k * JK_STRIDE + i];
            expect("triangular", panel[j * JK_STRIDE + i], z, 1e-13);
            squares += z * z;
            sum += lower[j] * before[j * JK_STRIDE + i];
        }
        expect("norm", norm[i], squares, 1e-13 + 2e-15 * squares * (p > 23));
        expect("combine", combined[i], sum, 1e-13);
    }
}

static double two_ulp(double x) { return 2 * (nextafter(fabs(x), INFINITY) - fabs(x)); }

static void check_elementary(const jk_vector *v)
{
    const double edges[] = {0, -0., 1, -1, INFINITY, -INFINITY, NAN, 709.78, 709.79, -745.1,
                            -745.2, 5e-324, 1e-310, 1.7e308, -1.7e308, 1 + 1e-15};
    double x[JK_PANEL], y[JK_PANEL];
    for (int round = 0; round < 3000; round++) {
        for (int i = 0; i < JK_PANEL; i++) {
            const double wide = round % 3 == 0 ? 760 * draw() : exp(740 * draw());
            x[i] = round == 0 ? edges[i % 16] : round % 3 == 2 ? 2 * draw() : wide;
        }
        v->exp(y, x, JK_PANEL, &idle);
        for (int i = 0; i < JK_PANEL; i++) expect("exp", y[i], exp(x[i]), two_ulp(exp(x[i])));
        v->log(y, x, JK_PANEL, &idle);
        for (int i = 0; i < JK_PANEL; i++) expect("log", y[i], log(x[i]), two_ulp(log(x[i])));
    }
}

static void check_narrow(const jk_vector *v, int p, int by_row, int constant)
{
    enum { M = 3 * JK_GRAIN, FIRST = 3, N = FIRST + M, Q = JK_NARROW + 1 };
    double data[N * JK_NARROW], y[N], ones[JK_GRAIN], coefficient[Q], lower[Q * Q];
    double gram[Q * Q] = {0}, steps[Q * Q] = {0}, want[2][Q * Q] = {{0}}, most = 0;
    const ptrdiff_t stride = by_row ? 8 * p : 8;
    jk_narrow rows = {{0}, {0}, p, constant ? 0 : stride, stride, !constant};
    for (int k = 0; k < N * JK_NARROW; k++) data[k] = draw();
    for (int k = 0; k < N; k++) y[k] = draw(), ones[k % JK_GRAIN] = 1;
    for (int k = 0; k < Q * Q; k++) lower[k] = draw() / 40;
    for (int j = 0; j <= p; j++) {
        const double *column = j == p ? y : !j && constant ? ones : data + j * (by_row ? 1 : N);
        rows.column[j] = (const char *)column;
        rows.shift[j] = j ? draw() : 0, coefficient[j] = draw();
    }
    for (int i = FIRST; i < N; i++) {
        double x[Q], z[Q] = {0}, residual = 0, norm = 0;
        for (int j = 0; j <= p; j++) {
            memcpy(x + j, rows.column[j] + i * (j == p ? 8 : j ? stride : rows.first_stride), 8);
            x[j] -= rows.shift[j] * x[0];
            residual += (j == p ? -1 : coefficient[j]) * x[j];
            for (int k = 0; j < p && k <= j; k++) z[j] += lower[j * p + k] * x[k];
            norm += z[j] * z[j];
        }
        most = fmax(most, norm);
        for (int j = 0; j <= p; j++) {
            z[j] = j == p ? 1 : z[j] * residual / (1 - norm);
            for (int k = 0; k <= j; k++) {
                want[0][j * (p + 1) + k] += x[j] * x[k];
                want[1][j * (p + 1) + k] += k < p ? z[j] * z[k] : 0;
            }
        }
    }
    v->narrow_gram(gram, &rows, FIRST, M);
    expect("leverage", v->narrow_steps(steps, &rows, FIRST, M, coefficient, lower), most, 1e-15);
    for (int k = 0; k < Q * Q; k++) {
        expect("narrow_gram", gram[k], want[0][k], 1e-12);
        expect("narrow_steps", steps[k], want[1][k], 1e-13);
    }
}

static void check_shape(const jk_vector *v, int p, int m)
{
    check_products(v, p, m);
    for (int form = 0; form < 12; form++) check_pack(v, p, m, form % 3, form / 3 % 2, form / 6);
    for (int form = 0; form < 6; form++) check_gaps(v, p, m, form % 3, form / 3);
}

static void check(const jk_vector *v)
{
    const int sizes[] = {1, 2, 3, 7, 8, 15, 16, 17, 33, 65, 127, 128};
    /* About the first strip of each width, and the ends of one and two blocks of columns. */
    const int wide[] = {27, 28, 39, 40, 41, 42, 51, 52, 55, 56, 144, 145, 150, MOST};
    for (int p = 1; p < 24; p++)
        for (int k = 0; k < 12; k++) check_shape(v, p, sizes[k]);
    for (size_t k = 0; k < sizeof wide / sizeof *wide; k++)
        check_shape(v, wide[k], k % 2 ? 35 : JK_PANEL);
    for (int k = 0; v->narrow_gram && k < 4 * JK_NARROW; k++)
        check_narrow(v, 1 + k / 4, k % 2, k / 2 % 2);
    check_elementary(v);
    printf("checked %s\n", v->name);
}

int main(void)
{
#ifdef EIGHT_LANES
    check(&eight_lanes);
#endif
    for (int k = 0; jk_supported(k); k++) check(jk_supported(k));
    return failures != 0;
}
