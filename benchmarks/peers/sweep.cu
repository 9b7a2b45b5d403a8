/* The standard sweep with a run in each thread, in unchecked RK4. `real` is defined by the caller. */
#define EACH _Pragma("unroll") for (int i = 0; i < 6; i++)

__device__ inline void slopes(const real *y, const real *x, real *k) {
    real infection = (x[0] * y[1] + x[1] * y[2]) * y[0];
    k[0] = -infection;
    k[1] = infection - x[2] * y[1];
    k[2] = x[2] * y[1] - (x[3] + x[4]) * y[2];
    k[3] = x[4] * y[2] - (real)0.25 * y[3] + x[5] * y[4];
    k[4] = (real)0.025 * y[3] - (x[5] + x[6]) * y[4];
    k[5] = x[6] * y[4];
}

/* `inputs` and `results` hold one row for each quantity. */
extern "C" __global__ void sweep(
    const real *inputs, real *results, long long runs, int days, int steps, real people, real contact
) {
    long long run = blockIdx.x * (long long)blockDim.x + threadIdx.x;
    if (run >= runs) return;
    real x[8], w[6], k[6], sum[6], peak_I = 0, peak_H = 0, h = (real)1 / steps;
    for (int i = 0; i < 8; i++) x[i] = inputs[i * runs + run];
    x[0] *= contact, x[1] *= contact;
    real y[6] = {people - x[7], x[7]};
    for (int day = 0; day < days; day++) {
        for (int step = 0; step < steps; step++) {
            slopes(y, x, k);
            EACH sum[i] = k[i], w[i] = y[i] + h / 2 * k[i];
            slopes(w, x, k);
            EACH sum[i] += 2 * k[i], w[i] = y[i] + h / 2 * k[i];
            slopes(w, x, k);
            EACH sum[i] += 2 * k[i], w[i] = y[i] + h * k[i];
            slopes(w, x, k);
            EACH y[i] += h / 6 * (sum[i] + k[i]);
        }
        peak_I = fmax(peak_I, y[2]), peak_H = fmax(peak_H, y[3]);
    }
    results[run] = peak_I, results[runs + run] = peak_H, results[2 * runs + run] = y[5];
}
