// Filtering a block in 16-bit arithmetic, which puts twice as many members in a vector.
// SNR 1 is 2048 steps, so rounding adds a variance of under 0.4 * size / 2048^2 to the series:
// ROUNDING_VARIANCE, which the gates allow for. A block that nears saturation is refused.

#if LANES == 16
using Shorts = __m512i;
#define SHORTS(operation) _mm512_##operation
#else
using Shorts = __m256i;
#define SHORTS(operation) _mm256_##operation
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
ALWAYS_INLINE Fixed operator+(Fixed a, Fixed b) { return {SHORTS(adds_epi16)(a.steps, b.steps)}; }
ALWAYS_INLINE Fixed operator-(Fixed a, Fixed b) { return {SHORTS(subs_epi16)(a.steps, b.steps)}; }
ALWAYS_INLINE Fixed operator*(Fixed a, Fixed b) { return {SHORTS(mulhrs_epi16)(a.steps, b.steps)}; }
ALWAYS_INLINE Fixed operator*(Fixed a, Fraction b) { return a * Fixed{SHORTS(set1_epi32)(b.twice)}; }
ALWAYS_INLINE Fixed operator*(Fixed a, float b) { return a * Fraction(b); }
using FixedRow = Planar<Fixed>;

// The low 16 bits of each lane are its value, rounded.
ALWAYS_INLINE Integers rounded(Vector value) { return Integers(value + 12582912.f); }

class FixedFilters {
 public:
  // SNR 1 in steps, and in what sample() returns.
  static constexpr float kUnit = 2048, kSampleUnit = 65536 * kUnit;
  // Each lane has this many bits in a row's hits, of which the lowest is set.
  static constexpr int kBitsPerLane = 16 / LANES;

  explicit FixedFilters(Blocks blocks)
      : blocks_(blocks), fft_(LaneTransform<FixedRow, Fraction>::of(blocks.size)),
        responses_(blocks.size), series_(blocks.size), spectrum_(blocks.size) {}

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
    if (!take_spectrum(blocks_.spectra + block * blocks_.size)) return false;
    const FixedRow* responses = responses_.get();
    const Planar<Fraction>* spectrum = spectrum_.get();
    FixedRow* series = series_.get();
    const Shorts gate = SHORTS(set1_epi16)(power_of(std::min(snr * kUnit, kLoudest)));
    Shorts peak = {};
    fft_.run(
        series, [=](Index i) INLINED { return responses[i] * spectrum[i]; },
        [=, &peak](Index row, FixedRow value) INLINED {
          // Side by side, a sample's two parts take one load.
          series[row] = {{SHORTS(unpacklo_epi16)(value.re.steps, value.im.steps)},
                         {SHORTS(unpackhi_epi16)(value.re.steps, value.im.steps)}};
          const Shorts power = norm(value).steps;
          // Unsigned, because the square of the lowest value wraps to a negative one.
          peak = SHORTS(max_epu16)(peak, power);
          hits[row] = greater(power, gate);
        });
    const Shorts over = SHORTS(subs_epu16)(peak, SHORTS(set1_epi16)(power_of(kLoudest)));
    return !greater(SHORTS(min_epu16)(over, SHORTS(set1_epi16)(1)), Shorts{});
  }

  // A sample of the last block, in every lane.
  ALWAYS_INLINE Row sample(Index row, Index lane) const {
    const Index place = lane / 4 % 2 * kLanes + lane / 8 * 4 + lane % 4;
    std::int32_t both;
    __builtin_memcpy(&both, reinterpret_cast<const char*>(&series_[row]) + 4 * place, 4);
    // The real part, left in the low bits of the imaginary one, adds less than a step to it.
    const Integers im = Integers{} + both, re = Integers(Unsigned(im) << 16);
    return {__builtin_convertvector(re, Vector), __builtin_convertvector(im, Vector)};
  }

 private:
  // No sum saturated if no sample, all of which it feeds, reaches this.
  static constexpr float kLoudest = 20000;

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

  bool take_spectrum(const Complex* spectrum) {
    Vector peak = {};
    for (Index i = 0; i < blocks_.size; i += kLanes / 2) {
      const Vector value = load(spectrum + i) * spectrum_gain_;
      peak = maximum(peak, value * value);
      const Unsigned steps = Unsigned(rounded(value)) & 0xffff, twice = steps | steps << 16;
      __builtin_memcpy(static_cast<void*>(&spectrum_[i]), &twice, sizeof twice);
    }
    return largest_lane(peak) < kLoudest * kLoudest;
  }

  Blocks blocks_;
  const LaneTransform<FixedRow, Fraction>& fft_;
  Buffer<FixedRow> responses_, series_;
  Buffer<Planar<Fraction>> spectrum_;
  float spectrum_gain_ = 0;
};
