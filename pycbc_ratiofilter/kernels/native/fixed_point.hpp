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
ALWAYS_INLINE Fixed operator+(Fixed a, Fixed b) { return {SIMD(add_epi16)(a.steps, b.steps)}; }
ALWAYS_INLINE Fixed operator-(Fixed a, Fixed b) { return {SIMD(sub_epi16)(a.steps, b.steps)}; }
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

class FixedFilters {
 public:
  // Each lane has this many bits in a row's hits, of which the lowest is set.
  static constexpr int kBitsPerLane = 16 / LANES;

  explicit FixedFilters(Blocks blocks)
      : blocks_(blocks), fft_(FixedFft::of(blocks.size)), responses_(blocks.size),
        series_(blocks.size), spectrum_(blocks.size), bounds_(blocks.count, -1) {}

  // Takes two sets of responses, each lane divided by its scale.
  void take(const Row* low, Vector low_scale, const Row* high, Vector high_scale) {
    Vector low_peak = {}, high_peak = {};
    for (Index i = 0; i < blocks_.size; ++i) {
      low_peak = maximum(low_peak, norm(low[i]));
      high_peak = maximum(high_peak, norm(high[i]));
    }
    const Vector peak =
        maximum(low_peak / (low_scale * low_scale), high_peak / (high_scale * high_scale));
    const float loudest = std::sqrt(largest_lane(peak));
    spectrum_gain_ = kUnit * loudest * (32768.f / 32760);
    const Vector low_gain = 32760 / (loudest * low_scale), high_gain = 32760 / (loudest * high_scale);
    for (Index i = 0; i < blocks_.size; ++i)
      responses_[i] = {narrowed(low[i].re * low_gain, high[i].re * high_gain),
                       narrowed(low[i].im * low_gain, high[i].im * high_gain)};
  }

  // Marks in `hits` the lanes of each row that exceed an SNR. False if the block is too loud.
  bool apply(Index block, float snr, std::uint32_t* hits) {
    if (!(bound_before_last_pass(block) * spectrum_gain_ < kLoudest)) return false;
    take_spectrum(blocks_.spectra + block * blocks_.size);
    const FixedRow* responses = responses_.get();
    const Planar<Fraction>* spectrum = spectrum_.get();
    FixedRow* series = series_.get();
    const Shorts threshold = SIMD(set1_epi16)(power_of(std::min(snr * kUnit, kLoudest)));
    Shorts peak = {};
    fft_.run(
        series, [=](Index i) INLINED { return responses[i] * spectrum[i]; },
        [=, &peak](Index row, Planar<Saturating> value) INLINED {
          // Side by side, a sample's two parts take one load.
          series[row] = {{SIMD(unpacklo_epi16)(value.re.steps, value.im.steps)},
                         {SIMD(unpackhi_epi16)(value.re.steps, value.im.steps)}};
          const Shorts power = norm(value).steps;
          // Unsigned, because the square of the lowest value wraps to a negative one.
          peak = SIMD(max_epu16)(peak, power);
          hits[row] = greater(power, threshold);
        });
    const Shorts over = SIMD(subs_epu16)(peak, SIMD(set1_epi16)(power_of(kLoudest)));
    return !greater(SIMD(min_epu16)(over, SIMD(set1_epi16)(1)), Shorts{});
  }

  // A sample of the last block, with its two parts side by side in every lane.
  ALWAYS_INLINE Shorts sample(Index row, Index lane) const {
    const Index place = lane / 4 % 2 * kLanes + lane / 8 * 4 + lane % 4;
    std::int32_t both;
    __builtin_memcpy(&both, reinterpret_cast<const char*>(&series_[row]) + 4 * place, 4);
    return SIMD(set1_epi32)(both);
  }

  // Interpolation weights as sample() is multiplied by them. Nine under 2.5 cannot overflow a sum.
  static FixedRow paired(Row weights) {
    const Unsigned re = Unsigned(rounded(weights.re * kWeightUnit)) & 0xffff;
    const Unsigned im = Unsigned(rounded(weights.im * kWeightUnit)) & 0xffff;
    return {{Shorts(re | -im << 16)}, {Shorts(im | re << 16)}};
  }

  // The squared magnitude, in SNR, of the sum of weights[tap] times the samples from `row` on.
  template <int Taps>
  ALWAYS_INLINE Vector interpolated_power(const FixedRow* weights, Index row, Index lane) const {
    Unsigned re = {}, im = {};
#pragma GCC unroll 16
    for (int tap = 0; tap < Taps; ++tap) {
      const Shorts both = sample(row + tap, lane);
      re += Unsigned(SIMD(madd_epi16)(both, weights[tap].re.steps));
      im += Unsigned(SIMD(madd_epi16)(both, weights[tap].im.steps));
    }
    const Row sum = {__builtin_convertvector(Integers(re), Vector),
                     __builtin_convertvector(Integers(im), Vector)};
    return norm(sum) * (1 / (kUnit * kUnit * kWeightUnit * kWeightUnit));
  }

 private:
  // SNR 1, and a weight of 1, in steps.
  static constexpr float kUnit = 2048, kWeightUnit = 4000;
  // Under this magnitude, a value's two parts can be added. A sum in the last pass that did
  // saturate makes some sample larger still.
  static constexpr float kLoudest = 22000;

  static ALWAYS_INLINE std::int16_t power_of(float steps) {
    return std::int16_t(steps * steps / 32768);
  }

  static ALWAYS_INLINE std::uint32_t greater(Shorts a, Shorts b) {
#if LANES == 16
    return _mm512_cmpgt_epi16_mask(a, b);
#else
    return _mm256_movemask_epi8(_mm256_cmpgt_epi16(a, b)) & 0x55555555;
#endif
  }

  static ALWAYS_INLINE Fixed narrowed(Vector low, Vector high) {
    typedef std::int16_t Half __attribute__((vector_size(2 * LANES)));
    const Half halves[2] = {__builtin_convertvector(rounded(low), Half),
                            __builtin_convertvector(rounded(high), Half)};
    return {Shorts(load(halves))};
  }

  // No response exceeds 1, so no sum exceeds the magnitudes of its eighth of the spectrum.
  float bound_before_last_pass(Index block) {
    float& bound = bounds_[block];
    if (bound >= 0) return bound;
    const Complex* spectrum = blocks_.spectra + block * blocks_.size;
    for (int eighth = 0; eighth < 8; ++eighth) {
      Vector twice = {};
      for (Index i = 0; i < blocks_.size / 8; i += kLanes / 2, spectrum += kLanes / 2) {
        const Vector squares = load(spectrum) * load(spectrum);
        twice += SIMD(sqrt_ps)(squares + exchange<1>(squares, EachLane{}));
      }
      bound = std::max(bound, add_lanes<1>(twice)[0] / 2);
    }
    return bound;
  }

  void take_spectrum(const Complex* spectrum) {
    for (Index i = 0; i < blocks_.size; i += kLanes / 2) {
      const Unsigned steps = Unsigned(rounded(load(spectrum + i) * spectrum_gain_)) & 0xffff;
      const Unsigned twice = steps | steps << 16;
      __builtin_memcpy(static_cast<void*>(&spectrum_[i]), &twice, sizeof twice);
    }
  }

  Blocks blocks_;
  const FixedFft& fft_;
  Buffer<FixedRow> responses_, series_;
  Buffer<Planar<Fraction>> spectrum_;
  std::vector<float> bounds_;
  float spectrum_gain_ = 0;
};
