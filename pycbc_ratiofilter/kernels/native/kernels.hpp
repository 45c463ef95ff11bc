// Every kernel, for the vector width LANES. Include prelude.hpp, select the instruction set,
// then include this: the standard library is then not compiled for instructions a core may lack.

namespace ratiofilter {
namespace {

#include "simd.hpp"
#include "lane_fft.hpp"
#include "reference.hpp"
#include "excess.hpp"
#include "blocks.hpp"
#if LANES >= 8
#include "fixed_point.hpp"
#endif
#include "refine.hpp"
#include "levels.hpp"
#include "hits.hpp"
#include "scan.hpp"
#include "bound.hpp"
#include "bands.hpp"
#include "edges.hpp"
#include "power_chisq.hpp"
#include "tiles.hpp"

// Enough independent multiply-adds to fill the core's arithmetic units.
constexpr int kPeakChains = 12;

float exercise(Index steps) {
  Vector chains[kPeakChains];
  for (int j = 0; j < kPeakChains; ++j) chains[j] = lane_numbers(EachLane{}) + float(j);
  for (Index step = 0; step < steps; ++step) {
#pragma GCC unroll 16
    for (Vector& chain : chains) chain = chain * 0.999f + 0.001f;
  }
  for (int j = 1; j < kPeakChains; ++j) chains[0] += chains[j];
  return add_lanes<1>(chains[0])[0];
}

constexpr Kernels kKernels = {
    dechirp, band_series, excess_energy, inverse_rows, peak_correlations, transform_blocks,
    scan_responses, scan, loudest_output, pool_maxima, refine, evaluate,
    filter_blocks, weigh_band, sum_band, band_samples, bin_powers, equal_power_edges, tile_powers,
    exercise, 2 * kPeakChains * kLanes};

}  // namespace
}  // namespace ratiofilter
