// The inner loops of the search. They know nothing of Python and check no arguments: the caller
// guarantees the array sizes stated here. Every series is periodic, so any time index is valid.
// Each has a NumPy twin of the same name in tests/kernel_twins.py.
#pragma once

#include <complex>
#include <cstdint>
#include <vector>

namespace ratiofilter {

using Complex = std::complex<float>;
using Index = std::int64_t;

// Candidates of the members' SNR series, at indices from the segment's start.
struct Candidates {
  std::vector<Index> members, indices;
  std::vector<Complex> values;
};

// Samples that passed the scan. None is louder than `excess` times the level that was sought.
struct Suspects {
  std::vector<Index> members, indices;
  std::vector<float> excess;
  // kBefore and kAfter, for each neighbouring sample that was tried on that threshold too.
  std::vector<std::uint8_t> flanks;
};
constexpr std::uint8_t kBefore = 1, kAfter = 2;

// Member m is the filter sum(taps[bounds[m] + j] * x[i - first_tap[m] - j]).
struct Filters {
  Index count;
  const Complex* taps;
  const Index* bounds;
  const Index* first_tap;
};

// A series of `stride * length` samples, with sample `stride * i + p` at `[p * length + i]`.
struct Polyphase {
  const Complex* samples;
  Index stride, length;
};

// Spectra of `count` blocks of `size` samples from `starts`, as transform_blocks made them.
struct Blocks {
  Index count, size;
  const Complex* spectra;
  const Index* starts;
};

// The segment's analysed span, and its division into cells of equal duration.
struct Span {
  Index length, begin, end, cells;
  const std::uint8_t* dense;  // cells that are left to filter_blocks
};

// Member m's samples matter above threshold[m] * factor[cell], less the most that its band-edge
// corrections can add to them: edge_scale[m] * edge_bound[cell].
struct Cuts {
  const float* threshold;
  const float* edge_scale;
  const float* edge_bound;
  const float* factor;
};

// An estimate takes this many scan samples on each side of the one that passed the first threshold.
constexpr Index kScanReach = 4;

// Scan sample r of member m is its data sample r * decimation + shifts[m], turned back by
// r * turns / kTurns cycles. That puts neighbouring samples in phase, so real weights give the value
// midway between two. The first threshold is tried on that too.
constexpr Index kTurns = 16;
struct Thresholds {
  Index decimation;  // at most 32
  const Index* shifts;
  Index turns;
  float inner, outer;  // those weights: from 0.5 to 0.7, and from 0 down to -0.45 times that
  // [2 * kScanReach + 1][2 * decimation - 1]: from scan samples to the data samples between them,
  // each under 2.5 in magnitude
  const Complex* interpolator;
  const float* scale;   // for each member: the value of SNR 1
  const float* first;   // for each cell, in SNR; infinite where nothing is sought
  const float* second;  // likewise
  const float* third;   // likewise: member m's own is slope[m] * third - offset[m]
  const float* slope;
  const float* offset;
  float crowded;  // a first threshold under this may be left out
};

// The most that a remainder adds, in SNR: to each data sample of the first phase and the one after
// it, and to all within a scan sample of each scan sample. Null for none. The second threshold drops
// by it. The first drops by what it has over `pivot`, and rises by `gentle` times what it lacks.
struct Bound {
  const float* samples;
  const float* rows;
  float pivot, gentle;
};

// Before the third threshold, member m's estimate of sample i gains the sum of
// taps[m][j] * series[i - stride * (lags[m] - j)] for j < length, a multiple of kRemainderStep.
constexpr Index kRemainderStep = 32;
struct Remainders {
  Polyphase series;
  Index length;
  const Complex* taps;
  const Index* lags;
};

// Members come in teams of this many, which is a multiple of every vector's width.
constexpr Index kTeam = 32;

// Filters' responses to blocks of one size, each times its `gain` and rounded to 16 bits.
struct Responses {
  std::int16_t* steps;  // [teams][2 * kTeam * size], aligned to 64 bytes
  float* gain;          // for each member
  float* envelope;      // [size]: none is larger in magnitude
};

// A smooth function of the frequency bin: `count` values, `spacing` bins apart, repeating.
struct Nodes {
  const Complex* values;
  Index count;
  double spacing;
};

// A segment's matched-filter spectrum: bins 0 to `bins` of a series of `length` samples.
struct Spectrum {
  const Complex* values;
  Index bins, length;
};

// Bins `first` to `stop` of a spectrum, both multiples of 16, as a series of `size` samples
// taken `shift` samples late. The size is a power of two, at least 4096 and `stop - first`,
// and with a shift at least `stop`.
struct Band {
  const Complex* spectrum;
  Index first, stop, size;
  double shift;
};

// Member m has the rising edges[bounds[m]:bounds[m + 1]]. Its band lies between the outermost two,
// and its chi-squared bins between the others. Unless its taper_width is 0, its filter ends in a
// Gaussian step down, which is divided out. All are in bins.
struct Bins {
  const Index* edges;
  const Index* bounds;
  const double* taper_end;
  const double* taper_width;
};

// `each` sine-Gaussians for every trigger, with a centre in bins, cut to bins `first` to `stop`.
struct Tiles {
  Index each;
  const Index* first;
  const Index* stop;
  const double* centre;
  const double* quality;
};

// The energy that noise may have in a window of 2 << j samples, for j < count. The first `brief`
// lengths are short, and their windows overlap by half. Energy is `scale` times sum(|x|^2).
struct Ceilings {
  const float* energy;
  Index count, brief;
  float scale;
};

// Interpolation by exp(steepness * (sqrt(1 - x^2) - 1)), where x runs from -1 to 1 over `width`
// samples of a transform of `size`. boost[size / 2 + k] undoes what that does to bin k of a band.
struct Spreading {
  Index size, width;
  float steepness;
  const float* boost;
};

struct Kernels {
  // out[k] = data[k] * amplitude(k) * exp(2 pi i cycles(k)) for first <= k < stop. Node j lies
  // at bin (first / spacing + j - 2) * spacing, and the nodes reach 3 past the last bin's.
  void (*dechirp)(const Complex* data, const double* cycles, const float* amplitudes,
                  Index spacing, Index first, Index stop, Complex* out);
  // Unscaled inverse FFTs; `work` holds band.size values and is aligned to 64 bytes.
  void (*band_series)(Band band, Complex* work, Complex* out);
  // Finds energy above the ceilings in `size` samples, and writes it for each of `cells` equal
  // stretches. Both numbers are powers of two, and cells <= size. `bursts` gets the largest excess
  // of any short window. `surplus` gets, summed over the long window lengths, the largest excess
  // for each sample. From the last short length on, a window hands on only its ceiling.
  void (*excess_energy)(const Complex* series, Index size, Ceilings ceilings, Index cells,
                        float* bursts, float* surplus);

  // Replaces each of `count` rows by its unscaled inverse FFT. The size is a power of two from 64.
  void (*inverse_rows)(Complex* values, Index count, Index size);
  // The largest magnitude in that FFT of each filter times each spectrum, both padded from `bins`.
  void (*peak_correlations)(const Complex* filters, Index count, const Complex* spectra,
                            Index spectra_count, Index bins, Index size, float* peaks);
  // The size is a power of two from 64. The spectra are scaled, and in the transform's own order.
  void (*transform_blocks)(const Complex* series, Index length, const Index* starts, Index count,
                           Index size, Complex* spectra);
  // `scale` is about the value of SNR 1 for each member.
  void (*scan_responses)(Filters filters, const float* scale, Index size, Responses out);
  // Finds the data samples that pass all thresholds, in order of member and time.
  // A sample may be held only to the thresholds of a cell nearby.
  // Quiet blocks may be filtered in 16 bits, which adds noise: see fixed_point.hpp.
  // A block is searched from `longest - 1 + kScanReach` to `size - kScanReach`.
  void (*scan)(Blocks blocks, Filters filters, Responses responses, Index longest,
               Thresholds thresholds, Bound bound, Remainders remainders, Span span, Suspects& out);
  // The loudest output of any filter, over its `scale`, at each of `length` samples or the next. It
  // errs upwards. All filters have `longest` taps and the same first one. A block is searched from
  // `longest - 1` to its last sample but one, and other values of `out` are left as they are.
  // The responses are those of each filter twice in a row.
  void (*loudest_output)(Blocks blocks, Filters filters, Responses responses, const float* scale,
                         Index longest, Index length, float* out);
  // out[r] is the largest of the periodic `values` from (r - 1) * step up to (r + 1) * step.
  void (*pool_maxima)(const float* values, Index rows, Index step, float* out);
  // Computes suspects, which are in order of member and time, and their neighbours while those
  // matter. With a window, only those that may be the loudest of their cluster window.
  void (*refine)(Polyphase series, Filters filters, const Index* members, const Index* indices,
                 const float* excess, const std::uint8_t* flanks, Index count, Span span, Cuts cuts,
                 Index window, Candidates& out);
  void (*evaluate)(Polyphase series, Filters filters, const Index* members, const Index* indices,
                   Index count, Complex* out);
  // Computes every sample from keep[2 * b] to keep[2 * b + 1] of blocks of phase phases[b]. With
  // a window, keeps only those that may be the loudest of their cluster window.
  void (*filter_blocks)(Blocks blocks, const Index* phases, const Index* keep, Index stride,
                        Filters filters, Index longest, Span span, Cuts cuts, Index window,
                        Candidates& out);

  // out[k - first] = spectrum[k] * nodes(k - origin * spacing), for first <= k < stop.
  void (*weigh_band)(Spectrum spectrum, Nodes nodes, Index origin, Index first, Index stop,
                     Complex* out);
  // The sum of that band times exp(2 pi i k time / length), for each time.
  void (*sum_band)(Spectrum spectrum, Nodes nodes, Index origin, Index first, Index stop,
                   const Index* times, Index count, Complex* out);
  // The same sums for a `band` of `bins` from bin `first`, interpolated from one short transform.
  void (*band_samples)(const Complex* band, Index bins, Index first, Index length, Spreading spreading,
                       const Index* times, Index count, Complex* out);
  // For each trigger, the sum over its member's bins of |the matched filter in that bin|^2.
  // `values` are the matched filter over the whole band. A sum that passes its limit is cut short.
  // Taps are `stride` samples apart. Triggers of one member should be adjacent.
  void (*bin_powers)(Spectrum spectrum, Index stride, Filters filters, Bins bins,
                     const Index* members, const Index* indices, const Complex* values,
                     const double* limits, Index count, double* out);
  // Edges of equal power for each of `count` members, from a running sum over their bins of
  // weights[k] times `power` ([count][nodes], linear between nodes). Unless `exact`, the sum is
  // in single precision. Member m's lower edges go to out[bounds[m]:bounds[m + 1]].
  void (*equal_power_edges)(const float* weights, const float* power, Index nodes, double spacing,
                            const Index* first, const Index* stop, const Index* bounds,
                            Index count, bool exact, Index* out);
  // For each trigger and tile of amplitudes a[k], |sum(a[k] data[k] exp(i k phase_step))|^2 over
  // sum(a[k]^2 / psd[k]). The phase is rounded as PyCBC's time shift rounds it.
  void (*tile_powers)(const Complex* data, const float* psd, Index bins, Tiles tiles,
                      const float* phase_steps, Index count, double* out);
  // Runs `steps` times `peak_operations` independent floating-point operations.
  float (*exercise)(Index steps);
  Index peak_operations;
};

// Null if this processor, or this build, lacks the instructions.
const Kernels* avx512_kernels();
const Kernels* avx2_kernels();
const Kernels* portable_kernels();

enum Clustering { kNone, kSymmetric, kFindchirp };

// Positions of the triggers among samples in any order, sorted by member and time. A sample
// counts if its squared magnitude exceeds threshold[member]. Windows are tiled from `begin`.
std::vector<Index> cluster(const Index* members, const Index* indices, const Complex* values,
                           Index count, const float* threshold, Index member_count,
                           int clustering, Index begin, Index window);

}  // namespace ratiofilter
