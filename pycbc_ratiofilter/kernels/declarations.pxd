from libc.stdint cimport int16_t, int64_t as Index, uint8_t
from libcpp cimport bool
from libcpp.vector cimport vector

cdef extern from "native/api.hpp" namespace "ratiofilter" nogil:
    cppclass Complex:
        pass
    cppclass Candidates:
        vector[Index] members, indices
        vector[Complex] values
    cppclass Suspects:
        vector[Index] members, indices
        vector[float] excess
        vector[unsigned char] flanks
    struct Filters:
        Index count
        const Complex* taps
        const Index* bounds
        const Index* first_tap
    struct Polyphase:
        const Complex* samples
        Index stride, length
    struct Blocks:
        Index count, size
        const Complex* spectra
        const Index* starts
    struct Span:
        Index length, begin, end, cells
        const uint8_t* dense
    struct Cuts:
        const float* threshold
        const float* edge_scale
        const float* edge_bound
        const float* factor
    struct Thresholds:
        Index decimation
        const Index* shifts
        Index turns
        float inner, outer
        const Complex* interpolator
        const float* scale
        const float* first
        const float* second
        const float* third
        const float* slope
        const float* offset
        float crowded
    struct Bound:
        const float* samples
        const float* rows
        float pivot, gentle
    struct Spreading:
        Index size
        Index width
        float steepness
        const float* boost
    struct Remainders:
        Polyphase series
        Index length
        const Complex* taps
        const Index* lags
    struct Responses:
        int16_t* steps
        float* gain
        float* envelope
    struct Nodes:
        const Complex* values
        Index count
        double spacing
    struct Spectrum:
        const Complex* values
        Index bins, length
    struct Band:
        const Complex* spectrum
        Index first, stop, size
        double shift
    struct Bins:
        const Index* edges
        const Index* bounds
        const double* taper_end
        const double* taper_width
    struct Tiles:
        Index each
        const Index* first
        const Index* stop
        const double* centre
        const double* quality
    struct Ceilings:
        const float* energy
        Index count, brief
        float scale
    cppclass Kernels:
        void dechirp(const Complex*, const double*, const float*, Index, Index, Index,
                     Complex*) except +
        void band_series(Band, Complex*, Complex*) except +
        void excess_energy(const Complex*, Index, Ceilings, Index, float*, float*) except +
        void inverse_rows(Complex*, Index, Index) except +
        void peak_correlations(const Complex*, Index, const Complex*, Index, Index, Index,
                               float*) except +
        void transform_blocks(const Complex*, Index, const Index*, Index, Index, Complex*) except +
        void scan_responses(Filters, const float*, Index, Responses) except +
        void scan(Blocks, Filters, Responses, Index, Thresholds, Bound, Remainders, Span,
                  Suspects&) except +
        void loudest_output(Blocks, Filters, Responses, const float*, Index, Index, float*) except +
        void pool_maxima(const float*, Index, Index, float*) except +
        void refine(Polyphase, Filters, const Index*, const Index*, const float*,
                    const unsigned char*, Index, Span, Cuts, Index, Candidates&) except +
        void evaluate(Polyphase, Filters, const Index*, const Index*, Index, Complex*) except +
        void filter_blocks(Blocks, const Index*, const Index*, Index, Filters, Index, Span, Cuts,
                           Index, Candidates&) except +
        void weigh_band(Spectrum, Nodes, Index, Index, Index, Complex*) except +
        void sum_band(Spectrum, Nodes, Index, Index, Index, const Index*, Index, Complex*) except +
        void band_samples(const Complex*, Index, Index, Index, Spreading, const Index*, Index,
                          Complex*) except +
        void bin_powers(Spectrum, Index, Filters, Bins, const Index*, const Index*, const Complex*,
                        const double*, Index, double*) except +
        void tile_powers(const Complex*, const float*, Index, Tiles, const float*, Index,
                         double*) except +
        void equal_power_edges(const float*, const float*, Index, double, const Index*,
                               const Index*, const Index*, Index, bool, Index*) except +
        float exercise(Index)
        Index peak_operations

    const Index kScanReach, kRemainderStep, kTeam, kTurns
    const Kernels* avx512_kernels()
    const Kernels* avx2_kernels()
    const Kernels* portable_kernels()
    vector[Index] cluster(const Index*, const Index*, const Complex*, Index, const float*, Index,
                          int, Index, Index) except +
