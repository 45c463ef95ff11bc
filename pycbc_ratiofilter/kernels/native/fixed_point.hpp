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
        spectra_(blocks.count * size_), maxima_(size_), units_(count + 2 * kLanes, kUnit) {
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

  // For each lane's SNR, the power that must be exceeded, twice over as in a Fraction.
  static ALWAYS_INLINE Unsigned limits(Vector snr) {
    const Vector steps = -maximum(snr * -kUnit, Vector{} - kHighest);
    const Unsigned limit = Unsigned(rounded(steps > 0 ? steps * steps * (1.f / 32768) - 1 : Vector{} - 1)) & 0xffff;
    return limit | limit << 16;
  }

  // Fills series(), and marks in `hits` the lanes of each row that exceed its limit, there or midway
  // from the row before. False if the block is too loud.
  NEVER_INLINE bool mark(Index block, const std::uint32_t* limits, float inner, float outer, std::uint32_t* hits) {
    if (!filter(block)) return false;
    const Shorts factor = SIMD(set1_epi16)(std::int16_t(inner * inner * 65536 + 1));
    const Fraction ratio(outer / inner);
    const FixedRow* series = series_;
    Shorts peak = powers(series[size_ - 1]);
    // The row before with its own outer neighbour, and the outer terms of that row and this one.
    FixedRow earlier = {}, before = {}, here = {};
#pragma GCC unroll 2
    for (Index row = 0, last = size_ - 1; row < last; ++row) {
      const FixedRow value = series[row], after = {series[row + 1].re * ratio, series[row + 1].im * ratio};
      const FixedRow later = value + after;
      // In a quiet block only this sum can saturate. If both parts do, a row beside it is a hit.
      const Saturating re = Saturating{earlier.re} + Saturating{later.re}, im = Saturating{earlier.im} + Saturating{later.im};
      const Shorts own = powers(value), between = SIMD(mulhi_epu16)((Fixed(re * re) + Fixed(im * im)).steps, factor);
      peak = SIMD(max_epu16)(peak, own), earlier = value + before, before = here, here = after;
      hits[row] = above(SIMD(max_epi16)(own, between), SIMD(set1_epi32)(limits[row]));
    }
    return !(above(SIMD(srli_epi16)(peak, 1), SIMD(set1_epi16)(kLoudestPower / 2)) & kHitBits);
  }

  // From now on the odd lanes of `block` filter the `next` one.
  void pair(Index block, Index next) {
    Planar<Fraction>* __restrict own = &spectra_[block * size_];
    const Planar<Fraction>* other = &spectra_[next * size_];
    fits_[block] &= fits_[next];
    for (Index i = 0; i < size_ && next != block; ++i) {
      own[i].re.twice = (own[i].re.twice & 0xffff) | other[i].re.twice << 16;
      own[i].im.twice = (own[i].im.twice & 0xffff) | other[i].im.twice << 16;
    }
  }

  // Raises even[row] to the squared SNR of that row's loudest even lane, or a little more. So too odd.
  NEVER_INLINE bool raise(Index block, float* __restrict even, float* __restrict odd) {
    if (!filter(block)) return false;
    const FixedRow* series = series_;
    const Index size = size_;
    __m256i peak = {};
    // Eight rows are folded into one vector, whose pairs of lanes are then their maxima.
    for (Index first = 0; first < size; first += 8) {
      const auto one = [=](Index row) INLINED {
        const Shorts all = powers(series[first + row]);
#if LANES == 16
        return _mm256_max_epu16(_mm512_castsi512_si256(all), _mm512_extracti64x4_epi64(all, 1));
#else
        return all;
#endif
      };
      const auto two = [=](Index row) INLINED {
        const __m256i a = one(row), b = one(row + 1);
        return _mm256_max_epu16(_mm256_unpacklo_epi32(a, b), _mm256_unpackhi_epi32(a, b));
      };
      const auto four = [=](Index row) INLINED {
        const __m256i a = two(row), b = two(row + 2);
        return _mm256_max_epu16(_mm256_unpacklo_epi64(a, b), _mm256_unpackhi_epi64(a, b));
      };
      const __m256i a = four(0), b = four(4);
      const __m256i most = _mm256_max_epu16(_mm256_permute2x128_si256(a, b, 0x20), _mm256_permute2x128_si256(a, b, 0x31));
      peak = _mm256_max_epu16(peak, most);
      _mm256_storeu_si256(reinterpret_cast<__m256i*>(&maxima_[first]), most);
    }
    if (_mm256_movemask_epi8(_mm256_adds_epu16(peak, _mm256_set1_epi16(32768 - kLoudestPower))) & 0xaaaaaaaa) return false;
    // One more step makes up for the rounding of the squares.
    const std::int32_t* __restrict maxima = maxima_.get();
    for (Index row = 0; row < size; ++row) {
      const float low = ((maxima[row] & 0xffff) + 1) * (32768 / (kUnit * kUnit));
      const float high = ((maxima[row] >> 16) + 1) * (32768 / (kUnit * kUnit));
      even[row] = even[row] > low ? even[row] : low, odd[row] = odd[row] > high ? odd[row] : high;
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

  // One lane of Taps rows, with each sample's two parts side by side.
  template <int Taps>
  struct Lane {
    ALWAYS_INLINE Lane(const FixedRow* rows, Index lane) {
#pragma GCC unroll 16
      for (int tap = 0; tap < Taps; ++tap) {
        std::uint16_t re, im;
        __builtin_memcpy(&re, reinterpret_cast<const char*>(&rows[tap].re) + 2 * lane, 2);
        __builtin_memcpy(&im, reinterpret_cast<const char*>(&rows[tap].im) + 2 * lane, 2);
        parts[tap] = SIMD(set1_epi32)(re | std::uint32_t(im) << 16);
      }
    }
    // The sum of weights[tap] times those samples.
    ALWAYS_INLINE Row interpolated(const FixedRow* weights) const {
      Unsigned re = {}, im = {};
#pragma GCC unroll 16
      for (int tap = 0; tap < Taps; ++tap) add_product(parts[tap], weights[tap], re, im);
      return in_floats(re, im);
    }
    Shorts parts[Taps];
  };

  // Marks the lanes of each row from which any of `offsets` interpolated values exceeds its SNR.
  // Each has Taps weights, the same in every lane, for the rows from `row - Taps / 2 + 1`.
  template <int Taps>
  NEVER_INLINE void mark_interpolated(const FixedRow* weights, Index offsets, Index begin, Index end,
                                      const float* snr, std::uint32_t* hits) const {
    Vector units[2];
    for (Index lane = 0; lane < 2 * kLanes; ++lane)
      units[lane / 4 % 2][lane / 8 * 4 + lane % 4] = estimate_units_[lane] * estimate_units_[lane];
    for (Index row = begin; row < end; ++row) {
      const auto passing = [&](bool upper, Vector level) INLINED {
        Shorts near[Taps];
#pragma GCC unroll 16
        for (int tap = 0; tap < Taps; ++tap) {
          const auto& [re, im] = series_[row + tap + 1 - Taps / 2];
          near[tap] = upper ? SIMD(unpackhi_epi16)(re.steps, im.steps) : SIMD(unpacklo_epi16)(re.steps, im.steps);
        }
        Vector loudest = {};
        for (const FixedRow* own = weights; own < weights + offsets * Taps; own += Taps) {
          Unsigned re = {}, im = {};
#pragma GCC unroll 16
          for (int tap = 0; tap < Taps; ++tap) add_product(near[tap], own[tap], re, im);
          loudest = maximum(loudest, norm(in_floats(re, im)));
        }
        return Shorts(loudest > level * signed_square(snr[row]));
      };
      hits[row] = signs(SIMD(packs_epi32)(passing(false, units[0]), passing(true, units[1])));
    }
  }

 private:
  // Fills series(), unless the block is sure to be too loud.
  NEVER_INLINE bool filter(Index block) {
    if (!fits_[block]) return false;
    const FixedRow* responses = responses_;
    const Planar<Fraction>* spectrum = &spectra_[block * size_];
    fft_.run(
        series_, [=](Index i) INLINED { return responses[i] * spectrum[i]; },
        [series = series_](Index row, Planar<Saturating> value) INLINED { series[row] = {value.re, value.im}; });
    return true;
  }

  // Unsigned, because the square of the lowest value wraps to a negative one.
  static ALWAYS_INLINE Shorts powers(FixedRow value) {
    return SIMD(adds_epu16)((value.re * value.re).steps, (value.im * value.im).steps);
  }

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
  static constexpr auto kLoudestPower = std::int16_t(kLoudest * kLoudest / 32768);
  // No threshold is higher, so a value midway that saturates passes it.
  static constexpr float kHighest = 16000;

  static ALWAYS_INLINE std::uint32_t above(Shorts values, Shorts limits) {
#if LANES == 16
    return _mm512_cmpgt_epi16_mask(values, limits);
#else
    return _mm256_movemask_epi8(_mm256_cmpgt_epi16(values, limits));
#endif
  }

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
  Buffer<std::int32_t> maxima_;
  std::vector<float> units_;
  std::vector<char> fits_;
  const FixedRow* responses_ = nullptr;
  float estimate_units_[2 * LANES];
};
