# cython: language_level=3, boundscheck=False, wraparound=False
"""The kernels of native/api.hpp, behind checks of every size and index that they rely on."""

from libc.stdint cimport int16_t, int64_t as Index, uint8_t
from libc.string cimport memcpy
from libcpp.vector cimport vector

from pycbc_ratiofilter.kernels cimport declarations as cpp
from pycbc_ratiofilter.kernels.declarations cimport Complex

import numpy as np

from pycbc_ratiofilter.kernels.records import Blocks, Candidates, Responses, Suspects, aligned_zeros

CLUSTERING = {None: 0, "symmetric": 1, "findchirp": 2}

# Far above any real use, and low enough that products of two indices cannot overflow.
cdef Index LARGEST = 1 << 30


cdef int require(bint holds, str what) except -1:
    if not holds:
        raise ValueError(f"kernel argument out of range: {what}")


cdef bint is_power_of_two(Index size) noexcept:
    return size > 0 and not size & (size - 1)


cdef Complex* values_of(const float complex[::1] array, Index least) except? NULL:
    require(array.shape[0] >= least, "too few values")
    return <Complex*>&array[0]


cdef const float* levels_of(const float[::1] array, Index count) except? NULL:
    require(array.shape[0] == count, "wrong number of levels")
    return &array[0]


cdef double* doubles_of(const double[::1] array, Index count) except? NULL:
    require(array.shape[0] == count, "wrong number of values")
    return <double*>&array[0]


cdef Index* indices_of(
    const Index[::1] array, Index count, Index low, Index high, bint rising=False
) except? NULL:
    cdef Index i
    require(array.shape[0] == count, "wrong number of indices")
    for i in range(count):
        if not low <= array[i] <= high or (rising and i and array[i] < array[i - 1]):
            require(False, "index")
    return <Index*>&array[0]


cdef object flat(array):
    require(array.flags.c_contiguous, "array is not contiguous")
    return array.reshape(-1)


cdef cpp.Filters filters_of(filters) except *:
    cdef Index count = len(filters.first_tap)
    return cpp.Filters(
        count,
        values_of(filters.taps, 0),
        indices_of(filters.bounds, count + 1, 0, len(filters.taps), True),
        indices_of(filters.first_tap, count, -LARGEST, LARGEST),
    )


cdef Index check_longest(cpp.Filters filters, Index longest, Index room) except -1:
    require(1 <= longest <= room, "filters do not fit the block")
    for member in range(filters.count):
        require(filters.bounds[member + 1] - filters.bounds[member] <= longest, "longest filter")
    return longest


cdef cpp.Polyphase polyphase_of(phases) except *:
    stride, length = phases.shape
    require(stride in (1, 2) and length > 0, "phases")
    return cpp.Polyphase(values_of(flat(phases), 0), stride, length)


cdef cpp.Blocks blocks_of(blocks) except *:
    count, size = blocks.spectra.shape
    require(size >= 64 and is_power_of_two(size), "block size")
    starts = indices_of(blocks.starts, count, -LARGEST, LARGEST)
    return cpp.Blocks(count, size, values_of(flat(blocks.spectra), 0), starts)


cdef cpp.Responses responses_of(responses, Index members, Index size) except *:
    cdef const int16_t[:, ::1] steps = responses.steps
    require(steps.shape[0] * cpp.kTeam >= members and steps.shape[1] == 2 * cpp.kTeam * size,
            "responses")
    require(<size_t>&steps[0, 0] % 64 == 0 or not members, "responses are not aligned")
    return cpp.Responses(<int16_t*>&steps[0, 0], <float*>levels_of(responses.gain, members),
                         <float*>levels_of(responses.envelope, size))


cdef cpp.Span span_of(span) except *:
    cdef const uint8_t[::1] dense = span.dense
    require(0 <= span.begin <= span.end <= span.length <= LARGEST, "span")
    require(0 < dense.shape[0] <= span.length, "cells")
    return cpp.Span(span.length, span.begin, span.end, dense.shape[0], &dense[0])


cdef cpp.Cuts cuts_of(cuts, Index members, Index cells) except *:
    return cpp.Cuts(
        levels_of(cuts.threshold, members),
        levels_of(cuts.edge_scale, members),
        levels_of(cuts.edge_bound, cells),
        levels_of(cuts.factor, cells),
    )


cdef cpp.Spectrum spectrum_of(spectrum, Index length, Index first, Index stop) except *:
    require(0 <= first <= stop <= len(spectrum) and 0 < length <= LARGEST, "band")
    return cpp.Spectrum(values_of(spectrum, 0), len(spectrum), length)


cdef cpp.Nodes nodes_of(nodes) except *:
    require(1e-6 < nodes.spacing < LARGEST, "node spacing")
    return cpp.Nodes(values_of(nodes.values, 1), len(nodes.values), nodes.spacing)


cdef cpp.Band band_of(spectrum, Index first, Index stop, Index size, double shift) except *:
    require(size >= 4096 and is_power_of_two(size), "transform size")
    require(0 <= first <= stop <= size + (0 if shift else first), "band")
    require(first % 16 == 0 and stop % 16 == 0, "band is not aligned")
    return cpp.Band(values_of(spectrum, stop), first, stop, size, shift)


cdef Complex* work_of(work, Index size) except NULL:
    cdef Complex* start = values_of(work, size)
    require(<size_t>start % 64 == 0, "work is not aligned")
    return start


cdef object to_array(const void* source, Index count, dtype):
    array = np.empty(count, dtype)
    cdef uint8_t[::1] target = array.view(np.uint8)
    if count:
        memcpy(&target[0], source, target.shape[0])
    return array


cdef object to_candidates(cpp.Candidates& found):
    return Candidates(
        to_array(found.members.data(), found.members.size(), np.int64),
        to_array(found.indices.data(), found.indices.size(), np.int64),
        to_array(found.values.data(), found.values.size(), np.complex64),
    )


cdef const cpp.Kernels* table_of(str name) noexcept:
    if name == "avx512":
        return cpp.avx512_kernels()
    if name == "avx2":
        return cpp.avx2_kernels()
    return cpp.portable_kernels() if name == "portable" else NULL


def instruction_sets():
    """The kernels that this processor can run, fastest first."""
    return [name for name in ("avx512", "avx2", "portable") if table_of(name) != NULL]


cdef class Kernels:
    """The kernels for one instruction set."""

    cdef const cpp.Kernels* table
    cdef readonly str name

    def __cinit__(self, str name):
        self.name, self.table = name, table_of(name)
        require(self.table != NULL, "instruction set")

    def dechirp(self, data, const double[::1] cycles, amplitudes, Index spacing, Index first,
                Index stop, out):
        require(0 <= first <= stop and 0 < spacing <= 1 << 20, "band")
        require(cycles.shape[0] >= (stop - 1) // spacing - first // spacing + 6, "too few nodes")
        self.table.dechirp(values_of(data, stop), &cycles[0], levels_of(amplitudes, len(cycles)),
                           spacing, first, stop, values_of(out, stop))

    def band_series(self, spectrum, first, stop, size, shift, work, out):
        self.table.band_series(band_of(spectrum, first, stop, size, shift), work_of(work, size),
                               values_of(out, size))

    def excess_energy(self, series, ceilings, Index brief, float scale, Index cells):
        cdef Index size = len(series), count = len(ceilings)
        require(is_power_of_two(size) and is_power_of_two(cells) and cells <= size, "cells")
        require(1 <= brief <= count <= 30 and (1 << count) <= size <= LARGEST, "window lengths")
        bursts, surplus = np.zeros((2, cells), np.float32)
        self.table.excess_energy(
            values_of(series, size), size,
            cpp.Ceilings(levels_of(ceilings, count), count, brief, scale), cells,
            <float*>levels_of(bursts, cells), <float*>levels_of(surplus, cells))
        return bursts, surplus

    def inverse_rows(self, values):
        count, size = values.shape
        require(64 <= size <= LARGEST and is_power_of_two(size), "row size")
        self.table.inverse_rows(values_of(flat(values), count * size), count, size)

    def peak_correlations(self, filters, spectra, Index size):
        (count, bins), number = filters.shape, len(spectra)
        require(max(64, bins) <= size <= LARGEST and is_power_of_two(size), "row size")
        peaks = np.empty((count, number), np.float32)
        self.table.peak_correlations(
            values_of(flat(filters), count * bins), count, values_of(flat(spectra), number * bins),
            number, bins, size, <float*>levels_of(flat(peaks), peaks.size))
        return peaks

    def transform_blocks(self, series, starts, size):
        blocks = Blocks(np.empty((len(starts), size), np.complex64), starts)
        cdef cpp.Blocks made = blocks_of(blocks)
        self.table.transform_blocks(values_of(series, 1), len(series), made.starts, made.count,
                                    made.size, <Complex*>made.spectra)
        return blocks

    def scan_responses(self, filters, scale, Index size):
        cdef cpp.Filters members = filters_of(filters)
        require(64 <= size <= LARGEST and is_power_of_two(size), "block size")
        check_longest(members, size, size)
        teams, each = (members.count + cpp.kTeam - 1) // cpp.kTeam, 2 * cpp.kTeam * size
        made = Responses(aligned_zeros(teams * each, np.int16).reshape(teams, each),
                         np.ones(members.count, np.float32), np.ones(size, np.float32))
        self.table.scan_responses(members, levels_of(scale, members.count), size,
                                  responses_of(made, members.count, size))
        return made

    def scan(self, blocks, filters, responses, longest, thresholds, bound, remainders, span):
        cdef cpp.Blocks scanned = blocks_of(blocks)
        cdef cpp.Filters members = filters_of(filters)
        cdef cpp.Polyphase series = polyphase_of(remainders.phases)
        cdef cpp.Bound most = cpp.Bound(NULL, NULL, 0, 1)
        cdef cpp.Suspects found
        cdef Index decimation = (thresholds.interpolator.shape[1] + 1) // 2, cells = len(span.dense)
        cdef Index taps = remainders.taps.shape[1]
        require(decimation <= 32 and is_power_of_two(decimation), "decimation")
        require(thresholds.interpolator.shape == (2 * cpp.kScanReach + 1, 2 * decimation - 1),
                "interpolator")
        require(np.abs(thresholds.interpolator).max() < 2.5, "interpolation weights")
        require(0 <= thresholds.turns < cpp.kTurns, "turns")
        inner, outer = thresholds.midway
        require(0.5 <= inner <= 0.7 and -0.45 * inner <= outer <= 0, "midway")
        require(decimation % series.stride == 0, "stride")
        require(remainders.taps.shape == (members.count, taps) and taps % cpp.kRemainderStep == 0,
                "taps")
        require(span.length == remainders.phases.size and span.length % decimation == 0, "span")
        if bound is not None:
            most = cpp.Bound(levels_of(bound.samples, series.length),
                             levels_of(bound.rows, span.length // decimation),
                             bound.pivot, bound.gentle)
        self.table.scan(
            scanned, members, responses_of(responses, members.count, scanned.size),
            check_longest(members, longest, scanned.size - 2 * cpp.kScanReach),
            cpp.Thresholds(decimation,
                           indices_of(thresholds.shifts, members.count, -LARGEST, LARGEST),
                           thresholds.turns, inner, outer,
                           values_of(flat(thresholds.interpolator), 0),
                           levels_of(thresholds.scale, members.count),
                           levels_of(thresholds.first, cells), levels_of(thresholds.second, cells),
                           levels_of(thresholds.third, cells),
                           levels_of(thresholds.slope, members.count),
                           levels_of(thresholds.offset, members.count), thresholds.crowded),
            most,
            cpp.Remainders(series, taps, values_of(flat(remainders.taps), 0),
                           indices_of(remainders.lags, members.count, -LARGEST, LARGEST)),
            span_of(span), found)
        return Suspects(
            to_array(found.members.data(), found.members.size(), np.int64),
            to_array(found.indices.data(), found.indices.size(), np.int64),
            to_array(found.excess.data(), found.excess.size(), np.float32),
            to_array(found.flanks.data(), found.flanks.size(), np.uint8),
        )

    def loudest_output(self, blocks, filters, responses, scale, longest, out):
        cdef cpp.Blocks filtered = blocks_of(blocks)
        cdef cpp.Filters shapes = filters_of(filters)
        require(len(out) > 0 and len(set(filters.first_tap)) <= 1, "first taps")
        self.table.loudest_output(
            filtered, shapes, responses_of(responses, 2 * shapes.count, filtered.size),
            levels_of(scale, shapes.count), check_longest(shapes, longest, filtered.size),
            len(out), <float*>levels_of(out, len(out)))

    def pool_maxima(self, values, Index step):
        require(0 < step <= len(values) and len(values) % step == 0, "step")
        out = np.empty(len(values) // step, np.float32)
        self.table.pool_maxima(levels_of(values, len(values)), len(out), step,
                               <float*>levels_of(out, len(out)))
        return out

    def refine(self, phases, filters, suspects, span, cuts, Index window):
        cdef cpp.Candidates found
        cdef Index count = len(suspects.members), member_count = len(filters.first_tap)
        cdef const unsigned char[::1] flanks = suspects.flanks
        require(span.length == phases.size and 0 <= window <= LARGEST, "span or window")
        require(flanks.shape[0] == count, "wrong number of flanks")
        self.table.refine(
            polyphase_of(phases), filters_of(filters),
            indices_of(suspects.members, count, 0, member_count - 1),
            indices_of(suspects.indices, count, span.begin, span.end - 1),
            levels_of(suspects.excess, count), &flanks[0], count, span_of(span),
            cuts_of(cuts, member_count, len(span.dense)), window, found)
        return to_candidates(found)

    def evaluate(self, phases, filters, members, indices):
        cdef Index count = len(members)
        out = np.empty(count, np.complex64)
        self.table.evaluate(
            polyphase_of(phases), filters_of(filters),
            indices_of(members, count, 0, len(filters.first_tap) - 1),
            indices_of(indices, count, -LARGEST, LARGEST), count, values_of(out, count))
        return out

    def filter_blocks(self, blocks, phases, keep, Index stride, filters, longest, span, cuts,
                      Index window):
        cdef cpp.Blocks filtered = blocks_of(blocks)
        cdef cpp.Filters members = filters_of(filters)
        cdef cpp.Candidates found
        require(stride in (1, 2) and 0 <= window <= LARGEST, "stride or window")
        self.table.filter_blocks(
            filtered, indices_of(phases, filtered.count, 0, stride - 1),
            indices_of(flat(keep), 2 * filtered.count, 0, span.length), stride, members,
            check_longest(members, longest, filtered.size), span_of(span),
            cuts_of(cuts, members.count, len(span.dense)), window, found)
        return to_candidates(found)

    def weigh_band(self, spectrum, nodes, Index origin, first, stop):
        cdef cpp.Spectrum whole = spectrum_of(spectrum, 1, first, stop)
        out = np.empty(stop - first, np.complex64)
        self.table.weigh_band(whole, nodes_of(nodes), origin, first, stop, values_of(out, 0))
        return out

    def sum_band(self, spectrum, length, nodes, Index origin, first, stop, times):
        cdef Index count = len(times)
        out = np.empty(count, np.complex64)
        self.table.sum_band(
            spectrum_of(spectrum, length, first, stop), nodes_of(nodes), origin, first, stop,
            indices_of(times, count, -LARGEST, LARGEST), count, values_of(out, count))
        return out

    def band_samples(self, band, Index first, Index length, Index width, float steepness, boost,
                     times):
        cdef Index bins = len(band), size = len(boost), count = len(times)
        require(4096 <= size <= LARGEST and is_power_of_two(size) and bins + 32 <= size, "size")
        require(0 <= first <= LARGEST and 0 < length <= LARGEST and 0 < width <= 64, "band")
        out = np.empty(count, np.complex64)
        self.table.band_samples(
            values_of(band, bins), bins, first, length,
            cpp.Spreading(size, width, steepness, levels_of(boost, size)),
            indices_of(times, count, -LARGEST, LARGEST), count, values_of(out, count))
        return out

    def bin_powers(self, spectrum, length, Index stride, filters, bins, samples, limits):
        cdef cpp.Filters own = filters_of(filters)
        cdef Index count = len(limits), i, member
        cdef Index* chosen = indices_of(samples.members, count, 0, own.count - 1)
        cdef Index* bounds = indices_of(bins.bounds, own.count + 1, 0, len(bins.edges), True)
        cdef Index* edges = indices_of(bins.edges, len(bins.edges), 0, len(spectrum))
        require(stride in (1, 2) and len(spectrum) <= min(length, 1 << 31), "stride or length")
        for member in range(own.count):
            for i in range(bounds[member] + 1, bounds[member + 1]):
                require(edges[i - 1] <= edges[i], "edges")
        for i in range(count):
            require(bounds[chosen[i] + 1] - bounds[chosen[i]] >= 4, "bins")
        require(np.isfinite([bins.taper_end, bins.taper_width]).all(), "taper")
        out = np.empty(count)
        if count:
            self.table.bin_powers(
                spectrum_of(spectrum, length, 0, 0), stride, own,
                cpp.Bins(edges, bounds, doubles_of(bins.taper_end, own.count),
                         doubles_of(bins.taper_width, own.count)),
                chosen, indices_of(samples.indices, count, -LARGEST, LARGEST),
                values_of(samples.values, count), doubles_of(limits, count), count,
                doubles_of(out, count))
        return out

    def tile_powers(self, data, psd, tiles, phase_steps):
        count, each = tiles.first.shape
        cdef Index size = count * each, bins = len(data)
        require((tiles.first <= tiles.stop).all(), "tiles")
        require(all(((1e-9 < part) & (part < LARGEST)).all() for part in tiles[2:]), "tiles")
        out = np.empty((count, each))
        self.table.tile_powers(
            values_of(data, bins), levels_of(psd, bins), bins,
            cpp.Tiles(each, indices_of(flat(tiles.first), size, 0, bins),
                      indices_of(flat(tiles.stop), size, 0, bins),
                      doubles_of(flat(tiles.centre), size), doubles_of(flat(tiles.quality), size)),
            levels_of(phase_steps, count), count, doubles_of(flat(out), size))
        return out

    def equal_power_edges(self, weights, power, double spacing, first, stop, bounds, bint exact):
        count, nodes = power.shape
        require(nodes >= 2 and 0 < spacing <= 1 << 24, "nodes")
        cdef Index* checked = indices_of(bounds, count + 1, 0, LARGEST, True)
        out = np.zeros(bounds[count], np.int64)
        self.table.equal_power_edges(
            levels_of(weights, len(weights)), levels_of(flat(power), power.size), nodes, spacing,
            indices_of(first, count, 0, len(weights)), indices_of(stop, count, 0, len(weights)),
            checked, count, exact, indices_of(out, len(out), 0, 0))
        return out

    def exercise(self, Index steps):
        """Keep the arithmetic units full, and return the number of operations done."""
        self.table.exercise(steps)
        return steps * self.table.peak_operations


def cluster(samples, threshold, clustering, Index begin, Index window):
    cdef Index count = len(samples.members)
    require(clustering is None or window > 0, "cluster window")
    cdef vector[Index] kept = cpp.cluster(
        indices_of(samples.members, count, 0, len(threshold) - 1),
        indices_of(samples.indices, count, begin, LARGEST), values_of(samples.values, count), count,
        levels_of(threshold, len(threshold)), len(threshold), CLUSTERING[clustering], begin, window)
    return to_array(kept.data(), kept.size(), np.int64)
