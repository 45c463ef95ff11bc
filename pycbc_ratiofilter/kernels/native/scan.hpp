// The scan: which data samples are worth computing exactly.

// The rows that give the data samples on both sides of a scan sample, and those from it onwards.
constexpr int kScanTaps = 2 * kScanReach + 1, kOnwardTaps = 2 * kScanReach;

// The sum of weights[tap] times one lane of rows[tap].
ALWAYS_INLINE Row interpolated(const Row* weights, const Row* rows, Index lane) {
  Row sums[3] = {};
#pragma GCC unroll 16
  for (int tap = 0; tap < kScanTaps; ++tap)
    sums[tap % 3] = multiply_add(weights[tap], lane_of(rows[tap], lane), sums[tap % 3]);
  return sums[0] + sums[1] + sums[2];
}

// Scans two vectors of members at a time: together in 16 bits if it can, else in turn.
class Scanner {
 public:
  Scanner(Blocks blocks, Filters filters, Responses responses, Index longest, Thresholds thresholds,
          Bound bound, Remainders remainders, Span span)
      : filters_(filters), thresholds_(thresholds),
        later_(blocks, filters, longest, thresholds, bound, remainders, span),
        onward_count_(std::min(thresholds.decimation, kCoarse)),
        halves_{LaneFilters(blocks), LaneFilters(blocks)}, hits_(blocks.size),
        weights_(kMostVectors * kScanTaps), onward_(kCoarse * kOnwardTaps)
#if LANES >= 8
        , fixed_(blocks, responses, thresholds.scale, filters.count), fixed_weights_(kMostVectors * kScanTaps),
        fixed_onward_(kCoarse * kOnwardTaps)
#endif
  {
    const Index decimation = thresholds.decimation, offsets = 2 * decimation - 1;
    const auto weight = [&](Index tap, Index offset, Index each, float factor) {
      const Index column = decimation - 1 + offset * (decimation / each);
      return offset < each ? thresholds.interpolator[tap * offsets + column] * factor : Complex();
    };
    Row* next = weights_.get();
    for (const auto& [each, factor] : {std::pair(decimation, 1.f), std::pair(onward_count_, thresholds.boost)})
      for (Index first = 1 - each; first < each; first += kLanes)
        for (Index tap = 0; tap < kScanTaps; ++tap, ++next)
          for (Index lane = 0; lane < kLanes; ++lane) {
            const Complex value = weight(tap, first + lane, each, factor);
            next->re[lane] = value.real(), next->im[lane] = value.imag();
          }
    for (Index i = 0; i < kCoarse * kOnwardTaps; ++i) {
      const Complex value = weight(1 + i % kOnwardTaps, i / kOnwardTaps, onward_count_, thresholds.boost);
      onward_[i] = {Vector{} + value.real(), Vector{} + value.imag()};
    }
#if LANES >= 8
    std::transform(weights_.get(), next, fixed_weights_.get(), FixedFilters::paired);
    std::transform(onward_.get(), onward_.get() + kCoarse * kOnwardTaps, fixed_onward_.get(), FixedFilters::paired);
#endif
  }

  void take(Index base) {
    base_ = base, count_ = std::min(2 * kLanes, filters_.count - base), has_halves_ = false;
#if LANES >= 8
    fixed_.take(base);
#endif
  }

  void scan(Index block, const Levels& levels) {
    if (levels.is_searched() && !scan_in_16_bits(block, levels)) scan_in_floats(block, levels);
  }

  void hand_over(Suspects& out) { later_.hand_over(out); }

 private:
  static constexpr Index kMostVectors = LaterStages::vectors_for(32) + LaterStages::vectors_for(kCoarse);

  // Where the first threshold lets too much through, all lanes are tried on the second at once.
  // mark(begin, end) sets those rows' hits, each for the data samples from it onwards.
  template <class Mark>
  void thin_out(const Levels& levels, Mark mark) {
    for (const auto& [first, stop] : levels.crowded()) {
      const Index begin = std::max(first, later_.begin()), end = std::min(stop, later_.end());
      if (begin >= end) continue;
      const std::uint32_t for_earlier_samples = hits_[begin];
      mark(begin, end);
      hits_[begin] |= for_earlier_samples;
    }
  }

  bool scan_in_16_bits(Index block, const Levels& levels) {
#if LANES >= 8
    if (!fixed_.mark(block, levels.headroom(), hits_.get())) return false;
    thin_out(levels, [&](Index begin, Index end) {
      fixed_.mark_interpolated<kOnwardTaps>(fixed_onward_.get(), onward_count_, begin, end, levels.second(), hits_.get());
    });
    const auto estimates = [series = fixed_.series(), weights = fixed_weights_.get()](
                               Index vector, Index row, Index lane) INLINED {
      return FixedFilters::interpolated<kScanTaps>(weights + vector * kScanTaps, series + row - kScanReach, lane);
    };
    later_.run<FixedFilters::kBitsPerLane>(block, base_, count_, hits_.get(), estimates, fixed_.estimate_units(),
                                           levels.second());
    return true;
#else
    return false;
#endif
  }

  // In each lane, the largest squared magnitude of the coarse samples from `row` up to the next.
  ALWAYS_INLINE Vector loudest_onward(const Row* row) const {
    Vector loudest = {};
    for (Index offset = 0; offset < onward_count_; ++offset) {
      Row sums[2] = {};
#pragma GCC unroll 16
      for (int tap = 0; tap < kOnwardTaps; ++tap)
        sums[tap % 2] = multiply_add(onward_[offset * kOnwardTaps + tap], row[tap + 1 - kScanReach], sums[tap % 2]);
      loudest = maximum(loudest, norm(sums[0] + sums[1]));
    }
    return loudest;
  }

  void scan_in_floats(Index block, const Levels& levels) {
    std::uint32_t* hits = hits_.get();
    for (Index at = 0; at < count_; at += kLanes) {
      LaneFilters& half = halves_[at / kLanes];
      if (!has_halves_) half.take(filters_, base_ + at);
      const float* units = thresholds_.scale + base_ + at;
      const Vector scale = load(units, count_ - at), unit_power = scale * scale;
      half.apply(block, [=, first = levels.first()](Index row, Vector power) INLINED {
        hits[row] = greater_lanes(power, unit_power * signed_square(first[row]));
      });
      thin_out(levels, [&](Index begin, Index end) {
        for (Index row = begin; row < end; ++row)
          hits[row] = greater_lanes(loudest_onward(half.series() + row), unit_power * signed_square(levels.second()[row]));
      });
      const auto estimates = [series = half.series(), weights = weights_.get()](
                                 Index vector, Index row, Index lane) INLINED {
        return interpolated(weights + vector * kScanTaps, series + row - kScanReach, lane);
      };
      later_.run<1>(block, base_ + at, std::min(kLanes, count_ - at), hits, estimates, units, levels.second());
    }
    has_halves_ = true;
  }

  const Filters filters_;
  const Thresholds thresholds_;
  LaterStages later_;
  const Index onward_count_;
  // The members in hand.
  Index base_ = 0, count_ = 0;
  LaneFilters halves_[2];
  bool has_halves_ = false;
  Buffer<std::uint32_t> hits_;
  Buffer<Row> weights_, onward_;
#if LANES >= 8
  FixedFilters fixed_;
  Buffer<FixedRow> fixed_weights_, fixed_onward_;
#endif
};

inline void scan_responses(Filters filters, const float* scale, Index size, Responses out) {
#if LANES >= 8
  round_responses(filters, scale, size, out);
#endif
}

inline void scan(Blocks blocks, Filters filters, Responses responses, Index longest,
                 Thresholds thresholds, Bound bound, Remainders remainders, Span span, Suspects& out) {
  if (!filters.count) return;
  // All members take so many data samples in turn, which then stay in the outer cache.
  constexpr Index kStretch = 1 << 17;
  const Index together = std::max<Index>(kStretch / (blocks.size * thresholds.decimation), 4);
  Scanner scanner(blocks, filters, responses, longest, thresholds, bound, remainders, span);
  const auto shifts = std::minmax_element(thresholds.shifts, thresholds.shifts + filters.count);
  std::vector<Levels> levels(together, Levels(blocks.size, thresholds, bound, span, *shifts.first, *shifts.second));
  for (Index first = 0; first < blocks.count; first += together)
    for (Index base = 0; base < filters.count; base += 2 * kLanes) {
      scanner.take(base);
      std::vector<Index> lags(filters.first_tap + base, filters.first_tap + std::min(base + 2 * kLanes, filters.count));
      std::sort(lags.begin(), lags.end());
      lags.erase(std::unique(lags.begin(), lags.end()), lags.end());
      for (Index block = first; block < std::min(first + together, blocks.count); ++block) {
        levels[block - first].set(blocks.starts[block], lags);
        scanner.scan(block, levels[block - first]);
      }
    }
  scanner.hand_over(out);
}
