// The gated scan: which data samples are worth computing exactly.

// Takes the scan samples that passed the first gate through the second, and lists the survivors.
class SecondGate {
 public:
  SecondGate(Blocks blocks, Index longest, Gates gates, Span span)
      : starts_(blocks.starts), begin_(longest - 1 + kScanReach), end_(blocks.size - kScanReach),
        decimation_(gates.decimation), vectors_((2 * decimation_ + kLanes - 2) / kLanes),
        span_(span), weights_(vectors_ * kTaps), rows_(blocks.size),
        passed_(2 * kLanes * blocks.size) {
    const Index offsets = 2 * decimation_ - 1;
    for (Index vector = 0; vector < vectors_; ++vector)
      for (Index tap = 0; tap < kTaps; ++tap)
        weights_[vector * kTaps + tap] = load_row(
            gates.interpolator + tap * offsets + vector * kLanes, offsets - vector * kLanes);
  }

  // Bit `BitsPerLane * lane` of hits[row] marks a sample(row, lane). The other arrays go by lane.
  template <int BitsPerLane, class Sample>
  void run(Index block, const std::uint32_t* hits, Sample sample, const float* squared_gates,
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
      const std::uint64_t offsets = estimate(sample, row, lane, squared_gates[lane]);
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
  static constexpr Index kTaps = 2 * kScanReach + 1;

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

  // One data sample around the hit in each lane. Returns a bit for each that passes.
  template <class Sample>
  ALWAYS_INLINE std::uint64_t estimate(Sample sample, Index row, Index lane, float gate) const {
    std::uint64_t offsets = 0;
    for (Index vector = 0; vector < vectors_; ++vector) {
      Row sums[3] = {};
#pragma GCC unroll 16
      for (Index tap = 0; tap < kTaps; ++tap)
        sums[tap % 3] = multiply_add(weights_[vector * kTaps + tap],
                                     sample(row + tap - kScanReach, lane), sums[tap % 3]);
      const unsigned above = greater_lanes(norm(sums[0] + sums[1] + sums[2]), Vector{} + gate);
      offsets |= std::uint64_t(above) << vector * kLanes;
    }
    return offsets;
  }

  const Index* starts_;
  Index begin_, end_, decimation_, vectors_;
  Span span_;
  Buffer<Row> weights_;
  Buffer<std::int32_t> rows_;
  Buffer<Passed> passed_;
};

inline void scan(Blocks blocks, Filters filters, Index longest, Gates gates, Span span,
                 Samples& out) {
  LaneFilters halves[2] = {LaneFilters(blocks), LaneFilters(blocks)};
#if LANES >= 8
  FixedFilters fixed(blocks);
#endif
  SecondGate second_gate(blocks, longest, gates, span);
  Buffer<std::uint32_t> hit_storage(blocks.size);
  std::uint32_t* hits = hit_storage.get();
  std::vector<Index> found[2 * LANES];
  for (Index base = 0; base < filters.count; base += 2 * kLanes) {
    const Index count = std::min(2 * kLanes, filters.count - base);
    float scale[2 * LANES], squared_gates[2 * LANES];
    for (Index lane = 0; lane < 2 * kLanes; ++lane)
      scale[lane] = lane < count ? gates.scale[base + lane] : 1;
    for (Index at = 0; at < count; at += kLanes) halves[at / kLanes].take(filters, base + at);
#if LANES >= 8
    if (count > kLanes)
      fixed.take(halves[0].responses(), load(scale), halves[1].responses(), load(scale + kLanes));
#endif
    for (Index block = 0; block < blocks.count; ++block) {
      const float first = gates.first[block], second = gates.second[block];
      if (first < 0) continue;
#if LANES >= 8
      if (count > kLanes && fixed.apply(block, first, hits)) {
        const float gate = second * FixedFilters::kSampleUnit;
        std::fill_n(squared_gates, 2 * kLanes, gate * gate);
        second_gate.run<FixedFilters::kBitsPerLane>(
            block, hits, [&](Index row, Index lane) INLINED { return fixed.sample(row, lane); },
            squared_gates, filters.first_tap + base, found);
        continue;
      }
#endif
      for (Index at = 0; at < count; at += kLanes) {
        const Vector squared = load(scale + at) * load(scale + at), gate = squared * (first * first);
        halves[at / kLanes].apply(
            block, [=](Index row, Vector power) INLINED { hits[row] = greater_lanes(power, gate); });
        for (Index lane = 0; lane < kLanes; ++lane)
          squared_gates[lane] = squared[lane] * (second * second);
        const Row* series = halves[at / kLanes].series();
        second_gate.run<1>(
            block, hits, [=](Index row, Index lane) INLINED { return lane_of(series[row], lane); },
            squared_gates, filters.first_tap + base + at, found + at);
      }
    }
    for (Index lane = 0; lane < count; ++lane) {
      out.members.insert(out.members.end(), found[lane].size(), base + lane);
      out.indices.insert(out.indices.end(), found[lane].begin(), found[lane].end());
      found[lane].clear();
    }
  }
}
