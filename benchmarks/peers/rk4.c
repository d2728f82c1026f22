/* The practical limit for the standard workload: sinha_klahn alone, by fixed-step RK4, with one
 * member in each lane of a vector, the state in registers, and no error control. */
#include <stddef.h>

#define LANES 8
typedef double vec __attribute__((vector_size(LANES * sizeof(double))));

enum { S, E, L, P, I_N, I_T, C, F, A, STATES };
enum {
    BETA_IN, BETA_IT, BETA_F, BETA_A, CHI, PSI, UPSILON, SIGMA, THETA, ETA, ALPHA, RHO,
    OMEGA1, OMEGA2, TAU, XI, GAMMA, DELTA, MU, B_H, PARAMETERS
};

/* What stays constant through a run is worked out once. */
typedef struct { vec p[PARAMETERS], leaving[STATES], untreated, treated; } rates;

static inline void slope(const rates *r, const vec *y, vec *dy) {
    const vec *p = r->p, *leaving = r->leaving;
    vec total = ((y[S] + y[E]) + (y[L] + y[P])) + ((y[I_N] + y[I_T]) + (y[C] + y[F])) + y[A];
    vec exposed = y[S] * ((p[BETA_IN] * y[I_N] + p[BETA_IT] * y[I_T])
                          + (p[BETA_F] * y[F] + p[BETA_A] * y[A]));
    dy[S] = p[UPSILON] * y[P] - p[MU] * y[S] + p[B_H] * total - exposed;
    dy[E] = exposed - leaving[E] * y[E];
    dy[L] = p[CHI] * y[E] - leaving[L] * y[L];
    dy[P] = p[PSI] * y[E] - leaving[P] * y[P];
    dy[I_N] = r->untreated * y[L] - leaving[I_N] * y[I_N];
    dy[I_T] = r->treated * y[L] + p[SIGMA] * y[P] + p[TAU] * y[F] - leaving[I_T] * y[I_T];
    dy[C] = p[ALPHA] * y[I_T] - leaving[C] * y[C];
    dy[F] = p[RHO] * y[I_T] + p[THETA] * y[C] - leaving[F] * y[F];
    dy[A] = p[OMEGA1] * y[I_N] + p[OMEGA2] * y[F] - leaving[A] * y[A];
}

#define EACH_STATE _Pragma("GCC unroll 9") for (int i = 0; i < STATES; i++)

/* params is (PARAMETERS, members) and aids is (members, years + 1); LANES divides members. */
void solve(const double *params, const double *start, size_t members, int years,
           int steps_a_year, double *aids) {
    const double h = 1.0 / steps_a_year;
#pragma omp parallel for schedule(dynamic, 64)
    for (size_t first = 0; first < members; first += LANES) {
        rates r;
        vec *p = r.p, y[STATES], stage[STATES], k[STATES], sum[STATES];
        for (int j = 0; j < PARAMETERS; j++)
            __builtin_memcpy(&p[j], params + j * members + first, sizeof(vec));
        r.untreated = p[ETA] * p[XI];
        r.treated = p[ETA] * p[GAMMA];
        r.leaving[E] = p[MU] + p[CHI] + p[PSI];
        r.leaving[L] = p[MU] + r.untreated + r.treated;
        r.leaving[P] = p[MU] + p[UPSILON] + p[SIGMA];
        r.leaving[I_N] = p[MU] + p[OMEGA1];
        r.leaving[I_T] = p[MU] + p[ALPHA] + p[RHO];
        r.leaving[C] = p[MU] + p[THETA];
        r.leaving[F] = p[MU] + p[TAU] + p[OMEGA2];
        r.leaving[A] = p[MU] + p[DELTA];
        EACH_STATE y[i] = (vec){0} + start[i];

        for (int year = 0;; year++) {
            for (int lane = 0; lane < LANES; lane++)
                aids[(first + lane) * (years + 1) + year] = y[A][lane];
            if (year == years) break;
            for (int step = 0; step < steps_a_year; step++) {
                slope(&r, y, k);
                EACH_STATE { sum[i] = y[i] + h / 6 * k[i]; stage[i] = y[i] + h / 2 * k[i]; }
                slope(&r, stage, k);
                EACH_STATE { sum[i] += h / 3 * k[i]; stage[i] = y[i] + h / 2 * k[i]; }
                slope(&r, stage, k);
                EACH_STATE { sum[i] += h / 3 * k[i]; stage[i] = y[i] + h * k[i]; }
                slope(&r, stage, k);
                EACH_STATE y[i] = sum[i] + h / 6 * k[i];
            }
        }
    }
}
