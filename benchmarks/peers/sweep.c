/* The standard sweep, vectorised by hand across runs: the practical limit on a CPU. */
#include <string.h>

/* One register of the processor. Wider vectors than that spill, and take twice as long. */
#if defined __AVX512F__
#define LANES 8
#elif defined __AVX__
#define LANES 4
#else
#define LANES 2
#endif
typedef double vector __attribute__((vector_size(8 * LANES)));
typedef long long mask __attribute__((vector_size(8 * LANES)));

static inline vector larger(vector a, vector b) {
    mask first = a > b;
    return (vector)((first & (mask)a) | (~first & (mask)b));
}

static inline void slopes(const vector *y, const vector *x, vector *k) {
    vector infection = (x[0] * y[1] + x[1] * y[2]) * y[0];
    k[0] = -infection;
    k[1] = infection - x[2] * y[1];
    k[2] = x[2] * y[1] - (x[3] + x[4]) * y[2];
    k[3] = x[4] * y[2] - 0.25 * y[3] + x[5] * y[4];
    k[4] = 0.025 * y[3] - (x[5] + x[6]) * y[4];
    k[5] = x[6] * y[4];
}

/* `inputs` and `results` hold one row for each quantity. `runs` is a multiple of LANES. */
void sweep(const double *inputs, double *results, long runs, int days, int steps, double people, double contact) {
    const double h = 1.0 / steps;
#pragma omp parallel for schedule(static)
    for (long run = 0; run < runs; run += LANES) {
        vector x[8], y[6] = {{0}}, w[6], a[6], b[6], c[6], d[6], kept[3] = {{0}};
        for (int i = 0; i < 8; i++) memcpy(&x[i], inputs + i * runs + run, sizeof(vector));
        x[0] *= contact, x[1] *= contact;
        y[0] = people - x[7], y[1] = x[7];
        for (int day = 0; day < days; day++) {
            for (int step = 0; step < steps; step++) {
                slopes(y, x, a);
                for (int i = 0; i < 6; i++) w[i] = y[i] + h / 2 * a[i];
                slopes(w, x, b);
                for (int i = 0; i < 6; i++) w[i] = y[i] + h / 2 * b[i];
                slopes(w, x, c);
                for (int i = 0; i < 6; i++) w[i] = y[i] + h * c[i];
                slopes(w, x, d);
                for (int i = 0; i < 6; i++) y[i] += h / 6 * (a[i] + d[i] + 2 * (b[i] + c[i]));
            }
            kept[0] = larger(kept[0], y[2]), kept[1] = larger(kept[1], y[3]);
        }
        kept[2] = y[5];
        for (int i = 0; i < 3; i++) memcpy(results + i * runs + run, &kept[i], sizeof(vector));
    }
}
