// Filtering a block in 16-bit arithmetic, which puts twice as many members in a vector.
// SNR 1 is 2048 steps, so rounding adds a variance of under 0.4 * size / 2048^2 to the series:
// ROUNDING_VARIANCE, which the thresholds allow for. A block that might overflow is refused.

#if LANES == 16
using Shorts = __m512i;
#define SIMD(operation) _mm512_##operation
#else
using Shorts = __m256i;
#define SIMD(operation) _mm256_##operation
#endif

typedef std::uint32_t Unsigned __attribute__((vector_size(4 * LANES)));

// A factor of at most 1, twice over so that loading it fills a vector.
struct Fraction {
  Fraction() = default;
  ALWAYS_INLINE explicit Fraction(float value) {
    const float steps = value * 32767;
    twice = std::uint16_t(std::int16_t(steps + (steps < 0 ? -0.5f : 0.5f))) * 0x10001u;
  }
  std::uint32_t twice;
};

struct Fixed {
  Shorts steps;
};
// Adds more slowly, but stops at the end of its range.
struct Saturating : Fixed {};
// The compiler would regroup integer sums, and so compute a butterfly's shared ones twice.
ALWAYS_INLINE Fixed as_written(Shorts steps) {
  KEEP_UNFUSED(steps);
  return {steps};
}
ALWAYS_INLINE Fixed operator+(Fixed a, Fixed b) { return as_written(SIMD(add_epi16)(a.steps, b.steps)); }
ALWAYS_INLINE Fixed operator-(Fixed a, Fixed b) { return as_written(SIMD(sub_epi16)(a.steps, b.steps)); }
ALWAYS_INLINE Saturating operator+(Saturating a, Saturating b) {
  return {SIMD(adds_epi16)(a.steps, b.steps)};
}
ALWAYS_INLINE Saturating operator-(Saturating a, Saturating b) {
  return {SIMD(subs_epi16)(a.steps, b.steps)};
}
template <class Kind>
using IfFixed = std::enable_if_t<std::is_base_of_v<Fixed, Kind>, Kind>;
template <class Kind>
ALWAYS_INLINE IfFixed<Kind> operator*(Kind a, Kind b) {
  return {SIMD(mulhrs_epi16)(a.steps, b.steps)};
}
template <class Kind>
ALWAYS_INLINE IfFixed<Kind> operator*(Kind a, Fraction b) {
  return a * Kind{SIMD(set1_epi32)(b.twice)};
}
template <class Kind>
ALWAYS_INLINE IfFixed<Kind> operator*(Kind a, float b) { return a * Fraction(b); }
using FixedRow = Planar<Fixed>;
using FixedFft = LaneTransform<FixedRow, Fraction, Planar<Saturating>>;

// The low 16 bits of each lane are its value, rounded.
ALWAYS_INLINE Integers rounded(Vector value) { return Integers(value + 12582912.f); }

ALWAYS_INLINE Fixed narrowed(Vector low, Vector high) {
  typedef std::int16_t Half __attribute__((vector_size(2 * LANES)));
  const Half halves[2] = {__builtin_convertvector(rounded(low), Half),
                          __builtin_convertvector(rounded(high), Half)};
  return {Shorts(load(halves))};
}

// Each two vectors of members are rounded at their own scale, and lowered to the common one later.
inline void round_responses(Filters filters, const float* scale, Index size, Responses out) {
  constexpr float kFull = 32760;
  const Blocks none{0, size, nullptr, nullptr};
  LaneFilters halves[2] = {LaneFilters(none), LaneFilters(none)};
  Buffer<Vector> envelope(size);
  std::fill_n(envelope.get(), size, Vector{});
  FixedRow* rows = reinterpret_cast<FixedRow*>(out.steps);
  std::vector<float> peaks;
  for (Index base = 0; base < filters.count; base += 2 * kLanes, rows += size) {
    Vector gains[2] = {}, peak = {};
    for (Index at = base, half = 0; half < 2; ++half, at += kLanes) {
      const Index lanes = halves[half].take(filters, at);
      for (Index lane = 0; lane < lanes; ++lane) gains[half][lane] = 1 / scale[at + lane];
    }
    const Row *low = halves[0].responses(), *high = halves[1].responses();
    for (Index i = 0; i < size; ++i) {
      const Vector power = maximum(norm(low[i]) * gains[0] * gains[0], norm(high[i]) * gains[1] * gains[1]);
      peak = maximum(peak, power), envelope[i] = maximum(envelope[i], power);
    }
    peaks.push_back(std::max(std::sqrt(largest_lane(peak)), 1e-30f));
    for (Vector& gain : gains) gain *= kFull / peaks.back();
    for (Index i = 0; i < size; ++i)
      rows[i] = {narrowed(low[i].re * gains[0], high[i].re * gains[1]),
                 narrowed(low[i].im * gains[0], high[i].im * gains[1])};
  }
  if (peaks.empty()) return;
  const float loudest = *std::max_element(peaks.begin(), peaks.end());
  rows = reinterpret_cast<FixedRow*>(out.steps);
  for (const float peak : peaks) {
    const Fraction lower(peak / loudest);
    for (const FixedRow* end = rows + size; rows < end; ++rows) *rows = {rows->re * lower, rows->im * lower};
  }
  for (Index member = 0; member < filters.count; ++member)
    out.gain[member] = kFull / 32768 * (32767.f / 32768) / (loudest * scale[member]);
  for (Index i = 0; i < size; ++i) out.envelope[i] = std::sqrt(largest_lane(envelope[i])) / loudest;
}

class FixedFilters {
 public:
  // Each lane has this many bits in a row's hits, of which the highest is set.
  static constexpr int kBitsPerLane = 16 / LANES;
  static constexpr std::uint32_t kHitBits = hit_bits(kBitsPerLane);

  // `scale` is the value of SNR 1 for each of `count` members.
  FixedFilters(Blocks blocks, Responses responses, const float* scale, Index count)
      : size_(blocks.size), fft_(FixedFft::of(size_)), all_(responses), storage_(size_ + kPage / sizeof(FixedRow)),
        spectra_(blocks.count * size_), units_(count + 2 * kLanes, kUnit) {
    // At the same place in a page, no store to the series seems to alias a later response.
    const auto apart = (std::uintptr_t(responses.steps) - std::uintptr_t(storage_.get())) % kPage;
    series_ = reinterpret_cast<FixedRow*>(reinterpret_cast<char*>(storage_.get()) + apart);
    float spectrum_gain = 0;
    for (Index member = 0; member < count; ++member)
      spectrum_gain = std::max(spectrum_gain, kUnit / (responses.gain[member] * scale[member]));
    for (Index member = 0; member < count; ++member)
      units_[member] = spectrum_gain * responses.gain[member] * scale[member];
    for (Index block = 0; block < blocks.count; ++block)
      fits_.push_back(take_spectrum(blocks.spectra + block * size_, spectrum_gain, &spectra_[block * size_]));
  }

  // Takes two vectors of members, from `base` on.
  void take(Index base) {
    responses_ = reinterpret_cast<const FixedRow*>(all_.steps) + base / (2 * kLanes) * size_;
    for (Index lane = 0; lane < 2 * kLanes; ++lane) estimate_units_[lane] = units_[base + lane] * kWeightUnit;
  }

  // Calls observe(row, value, powers) for each row. False if the block is too loud.
  // Powers are unsigned, and SNR 1 has at least kUnit * kUnit / 32768.
  template <class Observe>
  ALWAYS_INLINE bool apply(Index block, Observe observe) {
    if (!fits_[block]) return false;
    const FixedRow* responses = responses_;
    const Planar<Fraction>* spectrum = &spectra_[block * size_];
    Shorts peak = {};
    fft_.run(
        series_, [=](Index i) INLINED { return responses[i] * spectrum[i]; },
        [=, &peak](Index row, Planar<Saturating> value) INLINED {
          // Unsigned, because the square of the lowest value wraps to a negative one.
          const Shorts powers = SIMD(adds_epu16)((value.re * value.re).steps, (value.im * value.im).steps);
          peak = SIMD(max_epu16)(peak, powers);
          observe(row, value, powers);
        });
    constexpr auto kRoom = std::int16_t(32768 - kLoudest * kLoudest / 32768);
    return !(signs(SIMD(adds_epu16)(peak, SIMD(set1_epi16)(kRoom))) & kHitBits);
  }

  // For each lane's SNR, what takes any greater power to 32768, twice over as in a Fraction.
  static ALWAYS_INLINE Unsigned headroom(Vector snr) {
    const Vector steps = -maximum(maximum(snr, Vector{}) * -kUnit, Vector{} - kLoudest);
    const Unsigned room = Unsigned(rounded(32768 - steps * steps * (1.f / 32768))) & 0xffff;
    return room | room << 16;
  }

  // Fills series(), and marks in `hits` the lanes of each row that use up its headroom.
  NEVER_INLINE bool mark(Index block, const std::uint32_t* rooms, std::uint32_t* hits) {
    return apply(block, [=, series = series_](Index row, Planar<Saturating> value, Shorts powers) INLINED {
      // Side by side, a sample's two parts take one load.
      series[row] = {{SIMD(unpacklo_epi16)(value.re.steps, value.im.steps)},
                     {SIMD(unpackhi_epi16)(value.re.steps, value.im.steps)}};
      hits[row] = signs(SIMD(adds_epu16)(powers, SIMD(set1_epi32)(rooms[row])));
    });
  }

  // Raises out[row] to the squared SNR of that row's loudest lane, or a little more.
  NEVER_INLINE bool raise(Index block, float* out) {
    if (!apply(block, [series = series_](Index row, Planar<Saturating>, Shorts powers) INLINED {
          series[row].re.steps = powers;
        }))
      return false;
    for (Index row = 0; row < size_; ++row) {
      const Shorts powers = series_[row].re.steps;
#if LANES == 16
      const __m256i half = _mm256_max_epu16(_mm512_castsi512_si256(powers), _mm512_extracti64x4_epi64(powers, 1));
#else
      const __m256i half = powers;
#endif
      const __m128i eight = _mm_max_epu16(_mm256_castsi256_si128(half), _mm256_extracti128_si256(half, 1));
      // The least of the complements. One more step makes up for the rounding of the squares.
      const __m128i least = _mm_cvtepu16_epi32(_mm_minpos_epu16(~eight));
      const __m128 power = (65536.f - _mm_cvtepi32_ps(least)) * (32768 / (kUnit * kUnit));
      _mm_store_ss(out + row, _mm_max_ss(power, _mm_load_ss(out + row)));
    }
    return true;
  }

  // The last block's samples.
  const FixedRow* series() const { return series_; }
  // For each lane, SNR 1 in what `interpolated` returns.
  const float* estimate_units() const { return estimate_units_; }

  // Interpolation weights for a sample's two parts. Nine under 2.5 cannot overflow a sum.
  static FixedRow paired(Row weights) {
    const Unsigned re = Unsigned(rounded(weights.re * kWeightUnit)) & 0xffff;
    const Unsigned im = Unsigned(rounded(weights.im * kWeightUnit)) & 0xffff;
    return {{Shorts(re | -im << 16)}, {Shorts(im | re << 16)}};
  }

  // The sum of weights[tap] times one lane of rows[tap].
  template <int Taps>
  static ALWAYS_INLINE Row interpolated(const FixedRow* weights, const FixedRow* rows, std::size_t lane) {
    Unsigned re = {}, im = {};
    const char* first = reinterpret_cast<const char*>(rows) + 4 * (lane / 4 % 2 * kLanes + lane / 8 * 4 + lane % 4);
#pragma GCC unroll 16
    for (int tap = 0; tap < Taps; ++tap) {
      std::int32_t parts;
      __builtin_memcpy(&parts, first + tap * sizeof(FixedRow), 4);
      add_product(SIMD(set1_epi32)(parts), weights[tap], re, im);
    }
    return in_floats(re, im);
  }

  // Marks the lanes of each row from which any of `offsets` interpolated values exceeds its SNR.
  // Each has Taps weights, the same in every lane, for the rows from `row - Taps / 2 + 1`.
  template <int Taps>
  NEVER_INLINE void mark_interpolated(const FixedRow* weights, Index offsets, Index begin, Index end,
                                      const float* snr, std::uint32_t* hits) const {
    Vector units[2];
    for (Index lane = 0; lane < 2 * kLanes; ++lane)
      units[lane / 4 % 2][lane / 8 * 4 + lane % 4] = estimate_units_[lane] * estimate_units_[lane];
    for (Index row = begin; row < end; ++row) {
      const auto passing = [&](Fixed FixedRow::*half, Vector level) INLINED {
        Shorts near[Taps];
#pragma GCC unroll 16
        for (int tap = 0; tap < Taps; ++tap) near[tap] = (series_[row + tap + 1 - Taps / 2].*half).steps;
        Vector loudest = {};
        for (const FixedRow* own = weights; own < weights + offsets * Taps; own += Taps) {
          Unsigned re = {}, im = {};
#pragma GCC unroll 16
          for (int tap = 0; tap < Taps; ++tap) add_product(near[tap], own[tap], re, im);
          loudest = maximum(loudest, norm(in_floats(re, im)));
        }
        return Shorts(loudest > level * signed_square(snr[row]));
      };
      hits[row] = signs(SIMD(packs_epi32)(passing(&FixedRow::re, units[0]), passing(&FixedRow::im, units[1])));
    }
  }

 private:
  static ALWAYS_INLINE void add_product(Shorts parts, const FixedRow& weight, Unsigned& re, Unsigned& im) {
    re += Unsigned(SIMD(madd_epi16)(parts, weight.re.steps));
    im += Unsigned(SIMD(madd_epi16)(parts, weight.im.steps));
    KEEP_UNFUSED(re);
    KEEP_UNFUSED(im);
  }

  static ALWAYS_INLINE Row in_floats(Unsigned re, Unsigned im) {
    return {__builtin_convertvector(Integers(re), Vector), __builtin_convertvector(Integers(im), Vector)};
  }

  static constexpr std::size_t kPage = 4096;
  // The least for SNR 1, and a weight of 1, in steps.
  static constexpr float kUnit = 2048, kWeightUnit = 4000;
  // Under this magnitude, a value's two parts can be added. A sum in the last pass that did
  // saturate makes some sample larger still.
  static constexpr float kLoudest = 22000;

  static ALWAYS_INLINE std::uint32_t signs(Shorts values) {
#if LANES == 16
    return _mm512_movepi16_mask(values);
#else
    return _mm256_movemask_epi8(values);
#endif
  }

  // False unless all fits up to the last pass. No sum exceeds the magnitudes of its eighth.
  bool take_spectrum(const Complex* spectrum, float gain, Planar<Fraction>* out) const {
    Vector largest = {};
    bool fits = true;
    for (Index eighth = size_ / kLastRadix, end = eighth; end <= size_; end += eighth) {
      Vector sum = {};
      for (Index i = end - eighth; i < end; i += kLanes) {
        const Row value = load_row(spectrum + i, end - i);
        const Vector size = SIMD(sqrt_ps)(norm(Row{value.re * gain, value.im * gain}));
        largest = maximum(largest, size), sum += size * load(all_.envelope + i, end - i);
      }
      fits &= add_lanes<1>(sum)[0] < kLoudest;
    }
    for (Index i = 0; i < size_; i += kLanes / 2) {
      const Unsigned steps = Unsigned(rounded(load(spectrum + i) * gain)) & 0xffff;
      const Unsigned twice = steps | steps << 16;
      __builtin_memcpy(static_cast<void*>(out + i), &twice, sizeof twice);
    }
    return fits && largest_lane(largest) < 32767;
  }

  const Index size_;
  const FixedFft& fft_;
  const Responses all_;
  Buffer<FixedRow> storage_;
  FixedRow* series_;
  Buffer<Planar<Fraction>> spectra_;
  std::vector<float> units_;
  std::vector<char> fits_;
  const FixedRow* responses_ = nullptr;
  float estimate_units_[2 * LANES];
};
