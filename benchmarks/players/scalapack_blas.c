/* Loaded before ScaLAPACK, so that it calls SciPy's OpenBLAS rather than the system's BLAS. */

typedef void *p;

void (*dgemm_target)(p, p, p, p, p, p, p, p, p, p, p, p, p);
void (*daxpy_target)(p, p, p, p, p, p);
void (*dcopy_target)(p, p, p, p, p);
void (*dscal_target)(p, p, p, p);
long dgemm_calls;
int panel;

void dgemm_(p ta, p tb, p m, p n, p k, p alpha, p a, p lda, p b, p ldb, p beta, p c, p ldc) {
    dgemm_calls++;
    dgemm_target(ta, tb, m, n, k, alpha, a, lda, b, ldb, beta, c, ldc);
}
void daxpy_(p n, p alpha, p x, p incx, p y, p incy) { daxpy_target(n, alpha, x, incx, y, incy); }
void dcopy_(p n, p x, p incx, p y, p incy) { dcopy_target(n, x, incx, y, incy); }
void dscal_(p n, p alpha, p x, p incx) { dscal_target(n, alpha, x, incx); }

/* PBLAS asks this routine how wide a panel to multiply at a time. Its own answers 32. */
int pilaenv_(p context, p precision) { return panel; }
