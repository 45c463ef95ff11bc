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
          Remainders remainders, Span span)
      : blocks_(blocks), filters_(filters), thresholds_(thresholds), span_(span),
        later_(blocks, filters, longest, thresholds, remainders, span), vectors_(later_.vectors()),
        eighth_bits_(__builtin_ctzll(blocks.size / kLastRadix)),
        halves_{LaneFilters(blocks), LaneFilters(blocks)}, hits_(blocks.size),
        weights_(vectors_ * kScanTaps), onward_(thresholds.decimation * kOnwardTaps)
#if LANES >= 8
        , fixed_(blocks, responses, thresholds.scale, filters.count), fixed_weights_(vectors_ * kScanTaps),
        fixed_onward_(thresholds.decimation * kOnwardTaps)
#endif
  {
    const Index offsets = 2 * thresholds.decimation - 1;
    for (Index i = 0; i < vectors_ * kScanTaps; ++i) {
      const Index offset = i / kScanTaps * kLanes;
      weights_[i] = load_row(thresholds.interpolator + i % kScanTaps * offsets + offset, offsets - offset);
#if LANES >= 8
      fixed_weights_[i] = FixedFilters::paired(weights_[i]);
#endif
    }
    for (Index i = 0; i < thresholds.decimation * kOnwardTaps; ++i) {
      const Complex weight = thresholds.interpolator[(1 + i % kOnwardTaps) * offsets + offsets / 2 + i / kOnwardTaps];
      onward_[i] = {Vector{} + weight.real(), Vector{} + weight.imag()};
#if LANES >= 8
      fixed_onward_[i] = FixedFilters::paired(onward_[i]);
#endif
    }
  }

  void take(Index base) {
    base_ = base, count_ = std::min(2 * kLanes, filters_.count - base), has_halves_ = false;
    const auto lags = std::minmax_element(filters_.first_tap + base, filters_.first_tap + base + count_);
    earliest_ = *lags.first, latest_ = *lags.second;
#if LANES >= 8
    fixed_.take(base);
#endif
  }

  void scan(Index block) {
    set_thresholds(block);
    if (!scan_in_16_bits(block)) scan_in_floats(block);
  }

  void hand_over(Suspects& out) { later_.hand_over(out); }

 private:
  // Each eighth of the block takes the lowest thresholds of the cells that any lane reaches there.
  void set_thresholds(Index block) {
    for (Index j = 0; j < kLastRadix; ++j) {
      const Index row = blocks_.starts[block] + (j << eighth_bits_);
      const Index begin = std::max((row + earliest_ - 1) * thresholds_.decimation + 1, span_.begin);
      const Index end = std::min((row + (1 << eighth_bits_) + latest_) * thresholds_.decimation, span_.end);
      first_[j] = second_[j] = HUGE_VALF;
      if (begin >= end) continue;
      for (Index cell = cell_of(span_, begin), last = cell_of(span_, end - 1); cell <= last; ++cell) {
        first_[j] = std::min(first_[j], thresholds_.first[cell]);
        second_[j] = std::min(second_[j], thresholds_.second[cell]);
      }
    }
  }

  ALWAYS_INLINE auto second() const {
    return [levels = second_, bits = eighth_bits_](Index row) INLINED { return levels[row >> bits]; };
  }

  // Where the first threshold lets too much through, all lanes are tried on the second at once.
  // mark(begin, end, snr) sets those rows' hits, each for the data samples from it onwards.
  template <class Mark>
  void thin_out(Mark mark) {
    for (Index j = 0; j < kLastRadix; ++j) {
      const Index begin = std::max(j << eighth_bits_, later_.begin());
      const Index end = std::min((j + 1) << eighth_bits_, later_.end());
      if (first_[j] >= thresholds_.crowded || begin >= end) continue;
      const std::uint32_t for_earlier_samples = hits_[begin];
      mark(begin, end, second_[j]);
      hits_[begin] |= for_earlier_samples;
    }
  }

  bool scan_in_16_bits(Index block) {
#if LANES >= 8
    if (!fixed_.apply(block, first_, hits_.get())) return false;
    thin_out([&](Index begin, Index end, float snr) {
      fixed_.mark_interpolated<kOnwardTaps>(fixed_onward_.get(), thresholds_.decimation, begin, end, snr, hits_.get());
    });
    const auto estimates = [series = fixed_.series(), weights = fixed_weights_.get()](
                               Index vector, Index row, Index lane) INLINED {
      return FixedFilters::interpolated<kScanTaps>(weights + vector * kScanTaps, series + row - kScanReach, lane);
    };
    later_.run<FixedFilters::kBitsPerLane>(block, base_, count_, hits_.get(), estimates, fixed_.estimate_units(), second());
    return true;
#else
    return false;
#endif
  }

  // In each lane, the largest squared magnitude of the data samples from `row` up to the next.
  ALWAYS_INLINE Vector loudest_onward(const Row* row) const {
    Vector loudest = {};
    for (Index offset = 0; offset < thresholds_.decimation; ++offset) {
      Row sums[2] = {};
#pragma GCC unroll 16
      for (int tap = 0; tap < kOnwardTaps; ++tap)
        sums[tap % 2] = multiply_add(onward_[offset * kOnwardTaps + tap], row[tap + 1 - kScanReach], sums[tap % 2]);
      loudest = maximum(loudest, norm(sums[0] + sums[1]));
    }
    return loudest;
  }

  void scan_in_floats(Index block) {
    std::uint32_t* hits = hits_.get();
    for (Index at = 0; at < count_; at += kLanes) {
      LaneFilters& half = halves_[at / kLanes];
      if (!has_halves_) half.take(filters_, base_ + at);
      const float* units = thresholds_.scale + base_ + at;
      const Vector scale = load(units, count_ - at);
      Vector levels[kLastRadix];
      for (int j = 0; j < kLastRadix; ++j) levels[j] = (scale * first_[j]) * (scale * first_[j]);
      half.apply(block, [hits, &levels](Index row, Vector power, int eighth) INLINED {
        hits[row] = greater_lanes(power, levels[eighth]);
      });
      thin_out([&](Index begin, Index end, float snr) {
        for (Index row = begin; row < end; ++row)
          hits[row] = greater_lanes(loudest_onward(half.series() + row), (scale * snr) * (scale * snr));
      });
      const auto estimates = [series = half.series(), weights = weights_.get()](
                                 Index vector, Index row, Index lane) INLINED {
        return interpolated(weights + vector * kScanTaps, series + row - kScanReach, lane);
      };
      later_.run<1>(block, base_ + at, std::min(kLanes, count_ - at), hits, estimates, units, second());
    }
    has_halves_ = true;
  }

  const Blocks blocks_;
  const Filters filters_;
  const Thresholds thresholds_;
  const Span span_;
  LaterStages later_;
  const Index vectors_, eighth_bits_;
  // The members in hand, the range of their first taps, and the block's thresholds for them.
  Index base_ = 0, count_ = 0, earliest_ = 0, latest_ = 0;
  float first_[kLastRadix], second_[kLastRadix];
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
                 Thresholds thresholds, Remainders remainders, Span span, Suspects& out) {
  // All members take so many data samples in turn, which then stay in the outer cache.
  constexpr Index kStretch = 1 << 17;
  const Index together = std::max<Index>(kStretch / (blocks.size * thresholds.decimation), 4);
  Scanner scanner(blocks, filters, responses, longest, thresholds, remainders, span);
  for (Index first = 0; first < blocks.count; first += together)
    for (Index base = 0; base < filters.count; base += 2 * kLanes) {
      scanner.take(base);
      for (Index block = first; block < std::min(first + together, blocks.count); ++block)
        scanner.scan(block);
    }
  scanner.hand_over(out);
}
