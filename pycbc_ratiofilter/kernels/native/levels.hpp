// The first two thresholds for each row of a block.

class Levels {
 public:
  // Every member's shift lies between the two given.
  Levels(Index size, Thresholds thresholds, Bound bound, Span span, Index earliest, Index latest)
      : thresholds_(thresholds), bound_(bound), span_(span), earliest_(earliest), latest_(latest),
        first_(size), second_(size), lowest_second_(size), bounds_(size), limits_(size) {}

  // For members whose first taps are the rising `lags`. Neighbouring teams often share them.
  void set(Index start, const std::vector<Index>& lags) {
    if (start == start_ && lags == lags_) return;
    start_ = start, lags_ = lags, is_searched_ = false;
    crowded_.clear();
    if (bound_.rows) gather_bounds();
    for (Index begin = 0; begin < Index(first_.size()); begin += kStripe) {
      const auto [first, second] = lowest_in_cells(begin);
      is_searched_ |= first < HUGE_VALF;
      Vector sum = {};
      for (Index row = begin; row < begin + kStripe; row += kLanes) {
        const Vector bound = load(&bounds_[row]), over = bound - bound_.pivot;
        const Vector level = first - maximum(over, over * bound_.gentle);
        store(&first_[row], level), store(&second_[row], Vector{} + second);
        store(&lowest_second_[row], second - bound);
        sum += level;
#if LANES >= 8
        const Unsigned powers = FixedFilters::limits(level);
        __builtin_memcpy(&limits_[row], &powers, sizeof powers);
#endif
      }
      if (add_lanes<1>(sum)[0] >= kStripe * thresholds_.crowded) continue;
      if (crowded_.empty() || crowded_.back().second < begin) crowded_.push_back({begin, begin});
      crowded_.back().second += kStripe;
    }
  }

  bool is_searched() const { return is_searched_; }
  const float* first() const { return first_.data(); }
  // Before the bound is taken off it, and less the row's own.
  const float* second() const { return second_.data(); }
  const float* lowest_second() const { return lowest_second_.data(); }
  // The first threshold, as FixedFilters takes it.
  const std::uint32_t* limits() const { return limits_.data(); }
  // The ranges of rows in which that is too low to be worth trying.
  const std::vector<std::pair<Index, Index>>& crowded() const { return crowded_; }

 private:
  // So many rows take the lowest thresholds of the cells that any member reaches from them.
  static constexpr Index kStripe = 32;

  std::pair<float, float> lowest_in_cells(Index row) const {
    const Index decimation = thresholds_.decimation;
    const Index begin = std::max((start_ + row + lags_.front() - 1) * decimation + 1 + earliest_, span_.begin);
    const Index end = std::min((start_ + row + kStripe + lags_.back()) * decimation + latest_, span_.end);
    float first = HUGE_VALF, second = HUGE_VALF;
    if (begin < end)
      for (Index cell = cell_of(span_, begin), last = cell_of(span_, end - 1); cell <= last; ++cell)
        first = std::min(first, thresholds_.first[cell]), second = std::min(second, thresholds_.second[cell]);
    return {first, second};
  }

  void gather_bounds() {
    const Index rows = span_.length / thresholds_.decimation, size = bounds_.size();
    std::fill(bounds_.begin(), bounds_.end(), 0.f);
    for (const Index lag : lags_)
      for (Index done = 0, at = modulo(start_ + lag, rows); done < size; done += rows - at, at = 0) {
        float* __restrict target = &bounds_[done];
        const float* source = bound_.rows + at;
        for (Index i = 0, count = std::min(size - done, rows - at); i < count; ++i)
          target[i] = target[i] > source[i] ? target[i] : source[i];
      }
  }

  Thresholds thresholds_;
  Bound bound_;
  Span span_;
  Index earliest_, latest_, start_ = 0;
  std::vector<Index> lags_;
  std::vector<float> first_, second_, lowest_second_, bounds_;
  std::vector<std::uint32_t> limits_;
  std::vector<std::pair<Index, Index>> crowded_;
  bool is_searched_ = false;
};
