/* A central difference for workloads/tandem.toml, on common random numbers: queue 5 serves at 0.99
   in one copy and at 1.01 in the other. Twice that step would be biased by 0.05. Prints the
   seconds needed for a 95% half-width of 0.1 on the slope of its mean length, and that slope. */
#include <omp.h>
#include <stdio.h>
#include <stdlib.h>

#include "splitmix.h"

enum { QUEUES = 10, CAPACITY = 20, WATCHED = 5, BATCH = 200000, SLOTS = 1081 };

static inline void move(int *length, int k, int may) {
  int moves = may & (length[k] > 0);
  length[k] -= moves;
  length[k + 1] += moves & (length[k + 1] < CAPACITY);
}

int main(int argc, char **argv) {
  long batches = argc > 1 ? atol(argv[1]) : 1000;
  uint64_t stream = stream_of(0);
  int slow[QUEUES + 2] = {1 << 30}, fast[QUEUES + 2] = {1 << 30};
  char queue[SLOTS]; /* A slot is a rate of 0.01. The first two are the fast copy's alone. */
  for (int slot = 0, k = WATCHED; slot < SLOTS; k = (k + 1) % (QUEUES + 1))
    for (int left = k == WATCHED ? 101 : k ? 100 : 80; left--;) queue[slot++] = k;
  double start = omp_get_wtime(), sum = 0, squares = 0;
  for (long batch = 0; batch < batches; batch++) {
    long total = 0;
    for (int t = 0; t < BATCH; t++) {
      int slot = next_index(&stream, SLOTS);
      move(slow, queue[slot], slot >= 2);
      move(fast, queue[slot], 1);
      total += fast[WATCHED] - slow[WATCHED];
    }
    slow[0] = fast[0] = 1 << 30;
    double slope = total / 0.02 / BATCH;
    sum += slope;
    squares += slope * slope;
  }
  double mean = sum / batches, variance = (squares / batches - mean * mean) / batches;
  printf("%.3f %.3f\n", (omp_get_wtime() - start) * variance * 1.96 * 1.96 / 1e-2, mean);
}
