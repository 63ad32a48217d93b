/* Monotone coupling from the past for the Ising model on a 64 x 64 torus at beta 0.3, by the heat
   bath at one random site an event. Prints samples per second and the mean bond. */
#include <math.h>
#include <omp.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "splitmix.h"

enum { SIDE = 64, LAST = SIDE - 1, SITES = SIDE * SIDE };
static const double BETA = 0.3;
typedef uint8_t Spins[SIDE][SIDE];

static inline int up_around(Spins s, int r, int c) {
  return s[(r + 1) & LAST][c] + s[(r - 1) & LAST][c] + s[r][(c + 1) & LAST] + s[r][(c - 1) & LAST];
}

static double sample_bond(uint64_t sample, const double *chance_up) {
  for (long blocks = 1;; blocks *= 2) {
    Spins low, high;
    memset(low, 0, sizeof low), memset(high, 1, sizeof high);
    for (long block = blocks; block--;) {
      uint64_t stream = stream_of(sample << 32 | block);
      for (int event = 0; event < SITES; event++) {
        double point = next_uniform(&stream) * SITES;
        int site = (int)point, r = site / SIDE, c = site & LAST;
        low[r][c] = point - site < chance_up[up_around(low, r, c)];
        high[r][c] = point - site < chance_up[up_around(high, r, c)];
      }
    }
    if (memcmp(low, high, sizeof low)) continue;
    long alike = 0;
    for (int r = 0; r < SIDE; r++)
      for (int c = 0; c < SIDE; c++) alike += low[r][c] == low[r][(c + 1) & LAST];
    return 2.0 * alike / SITES - 1;
  }
}

int main(int argc, char **argv) {
  long samples = argc > 1 ? atol(argv[1]) : 100;
  double chance_up[5], start = omp_get_wtime(), total = 0;
  for (int up = 0; up < 5; up++) chance_up[up] = 1 / (1 + exp(-4 * BETA * (up - 2)));
  for (long i = 0; i < samples; i++) total += sample_bond(i, chance_up);
  printf("%.1f %.4f\n", samples / (omp_get_wtime() - start), total / samples);
}
