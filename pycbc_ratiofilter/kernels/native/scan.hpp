// The scan: which data samples are worth computing exactly.

// Takes the scan samples that passed the first threshold through the second, and lists the survivors.
class SecondStage {
 public:
  SecondStage(Blocks blocks, Index longest, Thresholds thresholds, Span span)
      : starts_(blocks.starts), begin_(longest - 1 + kScanReach), end_(blocks.size - kScanReach),
        decimation_(thresholds.decimation), span_(span), rows_(blocks.size),
        passed_(2 * kLanes * blocks.size) {}

  // Bit `BitsPerLane * lane` of hits[row] marks a hit. The data samples around it are one to a
  // lane of `vectors` vectors, and passes(vector, row, lane) has a bit for each that passes.
  template <int BitsPerLane, class Passes>
  void run(Index block, const std::uint32_t* hits, Index vectors, Passes passes,
           const Index* first_tap, std::vector<Index>* found) {
    // In three passes, so that the arithmetic is not held up by unpredictable branches.
    const Index row_count = list_rows(hits);
    Index count = 0;
    for (Index i = 0; i < row_count; ++i)
      for (std::uint32_t left = hits[rows_[i]]; left; left &= left - 1)
        passed_[count++] = {0, rows_[i], __builtin_ctz(left) / BitsPerLane};
    Index kept = 0;
    for (Index i = 0; i < count; ++i) {
      const std::int32_t row = passed_[i].row, lane = passed_[i].lane;
      std::uint64_t offsets = 0;
      for (Index vector = 0; vector < vectors; ++vector)
        offsets |= std::uint64_t(passes(vector, row, lane)) << vector * kLanes;
      passed_[kept] = {offsets, row, lane};
      kept += offsets != 0;
    }
    for (Index i = 0; i < kept; ++i) {
      const Passed hit = passed_[i];
      std::vector<Index>& own = found[hit.lane];
      const Index earliest = (starts_[block] + hit.row + first_tap[hit.lane] - 1) * decimation_ + 1;
      for (std::uint64_t left = hit.offsets; left; left &= left - 1) {
        const Index index = earliest + __builtin_ctzll(left);
        if ((own.empty() || index > own.back()) && index >= span_.begin && index < span_.end &&
            !span_.dense[cell_of(span_, index)])
          own.push_back(index);
      }
    }
  }

 private:
  struct Passed {
    std::uint64_t offsets;
    std::int32_t row, lane;
  };

  Index list_rows(const std::uint32_t* hits) {
    Index count = 0;
    for (Index base = begin_ / 64 * 64; base < end_; base += 64) {
      std::uint64_t marked = 0;
      for (int i = 0; i < 64; i += LANES) marked |= std::uint64_t(nonzero_lanes(hits + base + i)) << i;
      if (base < begin_) marked &= ~0ull << (begin_ - base);
      if (base + 64 > end_) marked &= ~0ull >> (base + 64 - end_);
      for (; marked; marked &= marked - 1) rows_[count++] = std::int32_t(base + __builtin_ctzll(marked));
    }
    return count;
  }

  const Index* starts_;
  Index begin_, end_, decimation_;
  Span span_;
  Buffer<std::int32_t> rows_;
  Buffer<Passed> passed_;
};

constexpr int kScanTaps = 2 * kScanReach + 1;

// The squared magnitude of the sum of weights[tap] times one lane of rows[tap].
ALWAYS_INLINE Vector interpolated_power(const Row* weights, const Row* rows, Index lane) {
  Row sums[3] = {};
#pragma GCC unroll 16
  for (int tap = 0; tap < kScanTaps; ++tap)
    sums[tap % 3] = multiply_add(weights[tap], lane_of(rows[tap], lane), sums[tap % 3]);
  return norm(sums[0] + sums[1] + sums[2]);
}

// Scans up to two vectors of members at a time: together in 16 bits if it can, else in turn.
class Scanner {
 public:
  Scanner(Blocks blocks, Index longest, Thresholds thresholds, Span span)
      : thresholds_(thresholds), vectors_((2 * thresholds.decimation + kLanes - 2) / kLanes),
        halves_{LaneFilters(blocks), LaneFilters(blocks)}, second_stage_(blocks, longest, thresholds, span),
        hits_(blocks.size), weights_(vectors_ * kScanTaps)
#if LANES >= 8
        , fixed_(blocks), fixed_weights_(vectors_ * kScanTaps)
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
  }

  void take(Filters filters, Index base) {
    count_ = std::min(2 * kLanes, filters.count - base);
    first_tap_ = filters.first_tap + base;
    for (Index lane = 0; lane < 2 * kLanes; ++lane)
      scale_[lane] = lane < count_ ? thresholds_.scale[base + lane] : 1;
    for (Index at = 0; at < count_; at += kLanes) halves_[at / kLanes].take(filters, base + at);
#if LANES >= 8
    if (count_ > kLanes)
      fixed_.take(halves_[0].responses(), load(scale_), halves_[1].responses(), load(scale_ + kLanes));
#endif
  }

  // Adds each member's candidates in the block to found[lane].
  void scan(Index block, std::vector<Index>* found) {
    const float first = thresholds_.first[block], second = thresholds_.second[block];
    const Vector second_squared = Vector{} + second * second;
    std::uint32_t* hits = hits_.get();
#if LANES >= 8
    if (count_ > kLanes && fixed_.apply(block, first, hits)) {
      const auto passes = [&](Index vector, Index row, Index lane) INLINED {
        const FixedRow* weights = &fixed_weights_[vector * kScanTaps];
        return greater_lanes(fixed_.interpolated_power<kScanTaps>(weights, row - kScanReach, lane),
                             second_squared);
      };
      return second_stage_.run<FixedFilters::kBitsPerLane>(block, hits, vectors_, passes, first_tap_,
                                                          found);
    }
#endif
    for (Index at = 0; at < count_; at += kLanes) {
      LaneFilters& half = halves_[at / kLanes];
      const Vector squared = load(scale_ + at) * load(scale_ + at), threshold = squared * (first * first);
      half.apply(block,
                 [=](Index row, Vector power) INLINED { hits[row] = greater_lanes(power, threshold); });
      const auto passes = [&](Index vector, Index row, Index lane) INLINED {
        const Row* rows = half.series() + row - kScanReach;
        return greater_lanes(interpolated_power(&weights_[vector * kScanTaps], rows, lane),
                             second_squared * squared[lane]);
      };
      second_stage_.run<1>(block, hits, vectors_, passes, first_tap_ + at, found + at);
    }
  }

 private:
  Thresholds thresholds_;
  Index vectors_, count_ = 0;
  const Index* first_tap_ = nullptr;
  float scale_[2 * LANES];
  LaneFilters halves_[2];
  SecondStage second_stage_;
  Buffer<std::uint32_t> hits_;
  Buffer<Row> weights_;
#if LANES >= 8
  FixedFilters fixed_;
  Buffer<FixedRow> fixed_weights_;
#endif
};

inline void scan(Blocks blocks, Filters filters, Index longest, Thresholds thresholds, Span span,
                 Candidates& out) {
  Scanner scanner(blocks, longest, thresholds, span);
  std::vector<Index> found[2 * LANES];
  for (Index base = 0; base < filters.count; base += 2 * kLanes) {
    scanner.take(filters, base);
    for (Index block = 0; block < blocks.count; ++block)
      if (thresholds.first[block] >= 0) scanner.scan(block, found);
    for (Index lane = 0; lane < std::min(2 * kLanes, filters.count - base); ++lane) {
      out.members.insert(out.members.end(), found[lane].size(), base + lane);
      out.indices.insert(out.indices.end(), found[lane].begin(), found[lane].end());
      found[lane].clear();
    }
  }
}
