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
        halves_{LaneFilters(blocks), LaneFilters(blocks)}, hits_(blocks.size),
        weights_(LaterStages::vectors_for(thresholds.decimation) * kScanTaps),
        onward_(thresholds.decimation * kOnwardTaps)
#if LANES >= 8
        , fixed_(blocks, responses, thresholds.scale, filters.count),
        fixed_weights_(LaterStages::vectors_for(thresholds.decimation) * kScanTaps),
        fixed_onward_(thresholds.decimation * kOnwardTaps)
#endif
  {
    const Index decimation = thresholds.decimation, offsets = 2 * decimation - 1;
    const Index rows = LaterStages::vectors_for(decimation) * kScanTaps;
    for (Index i = 0; i < rows; ++i)
      for (Index lane = 0; lane < kLanes; ++lane) {
        const Index column = i / kScanTaps * kLanes + lane - 1;
        const Complex weight = 0 <= column && column < offsets ? thresholds.interpolator[i % kScanTaps * offsets + column] : 0;
        weights_[i].re[lane] = weight.real(), weights_[i].im[lane] = weight.imag();
      }
    for (Index i = 0; i < decimation * kOnwardTaps; ++i) {
      const Complex weight = thresholds.interpolator[(1 + i % kOnwardTaps) * offsets + offsets / 2 + i / kOnwardTaps];
      onward_[i] = {Vector{} + weight.real(), Vector{} + weight.imag()};
    }
#if LANES >= 8
    for (Index i = 0; i < rows; ++i) fixed_weights_[i] = FixedFilters::paired(weights_[i]);
    for (Index i = 0; i < decimation * kOnwardTaps; ++i) fixed_onward_[i] = FixedFilters::paired(onward_[i]);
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
    if (!fixed_.mark(block, levels.limits(), thresholds_.inner, thresholds_.outer, hits_.get())) return false;
    thin_out(levels, [&](Index begin, Index end) {
      fixed_.mark_interpolated<kOnwardTaps>(fixed_onward_.get(), thresholds_.decimation, begin, end,
                                            levels.lowest_second(), hits_.get());
    });
    const auto around = [series = fixed_.series(), weights = fixed_weights_.get()](Index row, Index lane) INLINED {
      const FixedFilters::Lane<kScanTaps> near(series + row - kScanReach, lane);
      return [=](Index vector) INLINED { return near.interpolated(weights + vector * kScanTaps); };
    };
    later_.run<FixedFilters::kBitsPerLane>(block, base_, count_, hits_.get(), around, fixed_.estimate_units(),
                                           levels.second());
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

  void scan_in_floats(Index block, const Levels& levels) {
    std::uint32_t* hits = hits_.get();
    for (Index at = 0; at < count_; at += kLanes) {
      LaneFilters& half = halves_[at / kLanes];
      if (!has_halves_) half.take(filters_, base_ + at);
      const float* units = thresholds_.scale + base_ + at;
      const Vector scale = load(units, count_ - at), unit_power = scale * scale;
      half.apply(block, [](Index, Vector) INLINED {});
      const Row* series = half.series();
      for (Index row = later_.begin(); row < later_.end(); ++row) {
        const Row near = series[row] + series[row - 1], far = series[row + 1] + series[row - 2];
        const float inner = thresholds_.inner, outer = thresholds_.outer;
        const Vector between = norm(Row{near.re * inner + far.re * outer, near.im * inner + far.im * outer});
        hits[row] = greater_lanes(maximum(norm(series[row]), between), unit_power * signed_square(levels.first()[row]));
      }
      thin_out(levels, [&](Index begin, Index end) {
        for (Index row = begin; row < end; ++row)
          hits[row] = greater_lanes(loudest_onward(series + row), unit_power * signed_square(levels.lowest_second()[row]));
      });
      const auto around = [series, weights = weights_.get()](Index row, Index lane) INLINED {
        return [=](Index vector) INLINED {
          return interpolated(weights + vector * kScanTaps, series + row - kScanReach, lane);
        };
      };
      later_.run<1>(block, base_ + at, std::min(kLanes, count_ - at), hits, around, units, levels.second());
    }
    has_halves_ = true;
  }

  const Filters filters_;
  const Thresholds thresholds_;
  LaterStages later_;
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
