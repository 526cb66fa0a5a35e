/* Loaded before ScaLAPACK, which asks this how wide a panel to multiply at a time. Its own answer is 32. */

int panel;
long questions;

int pilaenv_(void *context, void *precision) {
    questions++;
    return panel;
}
