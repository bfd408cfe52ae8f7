/* Paths advance in groups of LANES, one to each lane of the processor's vectors. */
#pragma once
#include "maths.h"

#define LANES 64 /* a bit for each in a Mask */

/* Several vectors at a time, so that one's arithmetic fills the waits of the others. */
#define SIMD _Pragma("omp simd simdlen(32)")
#define EACH_LANE SIMD for (int l = 0; l < LANES; l++)

typedef double Lanes[LANES] __attribute__((aligned(64)));

/* One step of one term, in the ROWS of step.py. A driver's supremum and infimum are filled only when there is a
 * barrier. An event has its score in x, and then its marks. */
#define ROWS 9
typedef union { struct { Lanes x, high, low; }; Lanes row[ROWS]; } Step;

/* A set of lanes, a bit for each. */
typedef uint64_t Mask;
#define ALL_LANES UINT64_MAX
#define EACH_LANE_OF(mask) for (Mask rest = mask, l; rest && (l = __builtin_ctzll(rest), 1); rest &= rest - 1)
