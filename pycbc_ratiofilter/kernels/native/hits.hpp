// What becomes of the hits: the scan samples that pass the first threshold.

// The rows from `begin` to `end` whose hits have any bit of `mask`, in order. Returns how many.
// It may write 7 more.
ALWAYS_INLINE Index list_rows(const std::uint32_t* hits, std::uint32_t mask, Index begin, Index end,
                              std::int32_t* rows) {
  Index count = 0, row = begin;
#if LANES >= 8
  struct Table {
    constexpr Table() {
      for (int bits = 0; bits < 256; ++bits)
        for (int bit = 0; bit < 8; ++bit)
          if (bits >> bit & 1) places[bits] |= std::uint64_t(bit) << 8 * counts[bits]++;
    }
    std::uint64_t places[256] = {};
    std::uint8_t counts[256] = {};
  };
  static constexpr Table kTable;
  __m256i first = _mm256_set1_epi32(int(row));
  for (; row + 8 <= end; row += 8, first = _mm256_add_epi32(first, _mm256_set1_epi32(8))) {
    const __m256i marks = _mm256_and_si256(_mm256_loadu_si256((const __m256i*)(hits + row)), _mm256_set1_epi32(mask));
    const unsigned bits = 255 ^ _mm256_movemask_ps(__m256(_mm256_cmpeq_epi32(marks, __m256i{})));
    const __m256i places = _mm256_cvtepu8_epi32(_mm_loadl_epi64((const __m128i*)&kTable.places[bits]));
    _mm256_storeu_si256((__m256i*)(rows + count), _mm256_add_epi32(places, first));
    count += kTable.counts[bits];
  }
#endif
  for (; row < end; ++row) rows[count] = std::int32_t(row), count += (hits[row] & mask) != 0;
  return count;
}

// Writes `first` plus the place of each set bit, and returns the end, where it may write one more.
// It takes `Usual` bits in any case, which spares an unpredictable branch.
template <int Usual>
ALWAYS_INLINE std::uint32_t* append_bits(std::uint64_t bits, std::uint32_t first, std::uint32_t* out) {
  do {
#pragma GCC unroll 4
    for (int j = 0; j < Usual; ++j, bits &= bits - 1) {
      *out = first + __builtin_ctzll(bits | 1ull << 63);
      out += bits != 0;
    }
  } while (bits);
  return out;
}

// One member's samples that have passed every threshold so far.
struct Passed {
  std::vector<Index> indices;
  std::vector<float> excess;
  std::vector<std::uint8_t> flanks;
};

// Takes hits through the second and third threshold. It goes in passes, so that the arithmetic is
// not held up by unpredictable branches.
class LaterStages {
  // Hits are taken so many at a time, and each has at most so many data samples around it.
  static constexpr Index kBatch = 64, kMostOffsets = 64;

 public:
  LaterStages(Blocks blocks, Filters filters, Index longest, Thresholds thresholds, Bound bound,
              Remainders remainders, Span span)
      : blocks_(blocks), filters_(filters), thresholds_(thresholds), bound_(bound), remainders_(remainders),
        span_(span), begin_(longest - 1 + kScanReach), end_(blocks.size - kScanReach),
        vectors_(vectors_for(thresholds.decimation)), rows_(blocks.size + 8),
        hits_(2 * kLanes * blocks.size + 1), estimates_(vectors_ * kBatch), passed_(filters.count),
        first_untried_(filters.count) {
    for (Index member = 0; member < filters.count; ++member)
      lags_.push_back(modulo(remainders.lags[member], remainders.series.length));
    for (Index turn = 0; turn < kTurns; ++turn) turns_[turn] = unit_phasor(double(turn) / kTurns);
  }

  // The data samples around a hit are one to a lane of so many vectors, after one that is not used.
  static constexpr Index vectors_for(Index decimation) { return (2 * decimation + kLanes - 1) / kLanes; }
  // The rows of a block whose hits count.
  Index begin() const { return begin_; }
  Index end() const { return end_; }

  // The last of each lane's BitsPerLane bits in marks[row] marks a hit of member `base + lane`.
  // around(row, lane)(vector) are its estimates, which have SNR 1 at units[lane]. Their second
  // threshold is second[row], less the bound at each.
  template <int BitsPerLane, class Around>
  NEVER_INLINE void run(Index block, Index base, Index lanes, const std::uint32_t* marks, Around around,
                        const float* units, const float* second) {
    const Index count = list(marks, hit_bits(BitsPerLane) & ((1ull << BitsPerLane * lanes) - 1));
    const Index vectors = vectors_, decimation = thresholds_.decimation;
    for (Index first = 0; first < count; first += kBatch) {
      const std::uint32_t* hits = &hits_[first];
      const Index size = std::min(kBatch, count - first);
      std::uint64_t offsets[kBatch], survivors = 0;
      Index rows[kBatch];
      for (Index i = 0; i < size; ++i) {
        rows[i] = blocks_.starts[block] + hits[i] / 32 + filters_.first_tap[base + hits[i] % 32 / BitsPerLane];
        bounds_[i] = bounds_from((rows[i] - 1) * decimation, wrapped_bounds_[i]);
        __builtin_prefetch(bounds_[i]), __builtin_prefetch(bounds_[i] + decimation);
      }
      for (Index i = 0; i < size; ++i) {
        const Index lane = hits[i] % 32 / BitsPerLane;
        const auto estimates = around(hits[i] / 32, lane);
        std::uint64_t passing = 0;
        for (Index vector = 0; vector < vectors; ++vector) {
          const Row value = estimates_[i * vectors + vector] = estimates(vector);
          const Vector level = (second[hits[i] / 32] - bounds_of(bounds_[i], vector)) * units[lane];
          passing |= std::uint64_t(greater_lanes(norm(value), level * maximum(level, -level))) << vector * kLanes;
        }
        offsets[i] = passing & ((2ull << (2 * decimation - 1)) - 2);
        survivors |= std::uint64_t(offsets[i] != 0) << i;
      }
      for (; survivors; survivors &= survivors - 1) {
        const Index i = __builtin_ctzll(survivors), lane = hits[i] % 32 / BitsPerLane, member = base + lane;
        const Index earliest = (rows[i] - 1) * decimation + thresholds_.shifts[member];
        // Neighbouring hits share offsets, which are tried only once.
        Index& untried = first_untried_[member];
        const Index done = std::clamp<Index>(std::max(untried, span_.begin) - earliest, 0, 64);
        untried = std::max(untried, earliest + 64 - __builtin_clzll(offsets[i]));
        const Planar<float> turn = turns_[rows[i] * thresholds_.turns & (kTurns - 1)];
        const float rescaled = thresholds_.scale[member] / units[lane];
        for (std::uint64_t left = done < 64 ? offsets[i] >> done << done : 0; left; left &= left - 1) {
          const Index offset = __builtin_ctzll(left), index = earliest + offset;
          if (index >= span_.end) break;
          const Index cell = cell_of(span_, index);
          if (span_.dense[cell]) continue;
          const Planar<float> value = lane_of(estimates_[i * vectors + offset / kLanes], offset % kLanes) * turn;
          queue(member, index, cell, {value.re * rescaled, value.im * rescaled});
        }
      }
    }
  }

  void hand_over(Suspects& out) {
    complete();
    std::size_t count = 0;
    for (const Passed& own : passed_) count += own.indices.size();
    out.members.reserve(count), out.indices.reserve(count), out.excess.reserve(count), out.flanks.reserve(count);
    for (Index member = 0; member < filters_.count; ++member) {
      const Passed& own = passed_[member];
      out.members.insert(out.members.end(), own.indices.size(), member);
      out.indices.insert(out.indices.end(), own.indices.begin(), own.indices.end());
      out.excess.insert(out.excess.end(), own.excess.begin(), own.excess.end());
      out.flanks.insert(out.flanks.end(), own.flanks.begin(), own.flanks.end());
    }
  }

 private:
  // Estimates that wait for their remainder. Their samples are fetched meanwhile, and must stay in the nearest cache.
  static constexpr Index kQueue = 48;

  // Fills hits_ with 32 * row + bit, and returns how many there are.
  Index list(const std::uint32_t* marks, std::uint32_t mask) {
    const std::int32_t* rows = rows_.get();
    const Index row_count = list_rows(marks, mask, begin_, end_, rows_.get());
    std::uint32_t* next = hits_.get();
    for (Index i = 0; i < row_count; ++i) next = append_bits<2>(marks[rows[i]] & mask, 32 * rows[i], next);
    return next - hits_.get();
  }

  // The bound at the samples around a hit, and a vector more. `wrapped` may come to hold them.
  ALWAYS_INLINE const float* bounds_from(Index sample, float (&wrapped)[kMostOffsets + LANES]) const {
    const Index first = sample >> (remainders_.series.stride - 1), length = remainders_.series.length;
    if (!bound_.samples) return no_bounds_;
    if (first >= 0 && first + kMostOffsets + kLanes <= length) return bound_.samples + first;
    for (Index i = 0; i < kMostOffsets + kLanes; ++i) wrapped[i] = bound_.samples[modulo(first + i, length)];
    return wrapped;
  }

  ALWAYS_INLINE Vector bounds_of(const float* bounds, Index vector) const {
    if (remainders_.series.stride == 1) return load(bounds + vector * kLanes);
    const Vector halves = load(bounds + vector * kLanes / 2);
    return zip<0>(halves, halves, EachLane{});
  }

  ALWAYS_INLINE void queue(Index member, Index index, Index cell, Planar<float> value) {
    const Index at = queued_++, length = remainders_.length;
    const Complex* samples = samples_from(remainders_.series, index, lags_[member], length, wrapped_[at]);
    for (Index j = 0; j <= length; j += 64 / sizeof(Complex)) __builtin_prefetch(samples + j);
    queue_[at] = {member, index, samples, remainders_.taps + member * length};
    sums_[at] = {value.re, value.im};
    const float snr = thresholds_.third[cell] * thresholds_.slope[member] - thresholds_.offset[member];
    levels_[at] = snr * thresholds_.scale[member];
    if (queued_ == kQueue) complete();
  }

  // Adds their remainders to the queued estimates, and keeps those that pass the third threshold.
  NEVER_INLINE void complete() {
    const Index count = std::exchange(queued_, 0);
    Complex remainders[kQueue] = {};
    for (Index i = 0; i < count; ++i)
      remainders[i] = inner_product(queue_[i].samples, queue_[i].taps, remainders_.length);
    float powers[kQueue];
    std::uint64_t passing = 0;
    for (Index i = 0; i < count; i += kLanes) {
      const Vector power = norm(load_row(sums_ + i) + load_row(remainders + i)), level = load(levels_ + i);
      store(powers + i, power);
      passing |= std::uint64_t(greater_lanes(power, level > 0 ? level * level : Vector{} - 1)) << i;
    }
    for (passing &= (1ull << count) - 1; passing; passing &= passing - 1) {
      const Index i = __builtin_ctzll(passing);
      Passed& own = passed_[queue_[i].member];
      own.indices.push_back(queue_[i].index);
      own.excess.push_back(levels_[i] > 0 ? std::sqrt(powers[i]) / levels_[i] : HUGE_VALF);
      const auto is_beside = [&](Index step) INLINED {
        const auto& other = queue_[std::clamp<Index>(i + step, 0, count - 1)];
        return (other.member == queue_[i].member) & (other.index == queue_[i].index + step);
      };
      own.flanks.push_back(kBefore * is_beside(-1) | kAfter * is_beside(1));
    }
  }

  const Blocks blocks_;
  const Filters filters_;
  const Thresholds thresholds_;
  const Bound bound_;
  const Remainders remainders_;
  const Span span_;
  const Index begin_, end_, vectors_;
  Buffer<std::int32_t> rows_;
  Buffer<std::uint32_t> hits_;
  Buffer<Row> estimates_;
  const float* bounds_[kBatch];
  float wrapped_bounds_[kBatch][kMostOffsets + LANES], no_bounds_[kMostOffsets + LANES] = {};
  Planar<float> turns_[kTurns];
  std::vector<Passed> passed_;
  std::vector<Index> first_untried_, lags_;
  struct {
    Index member, index;
    const Complex *samples, *taps;
  } queue_[kQueue];
  Complex sums_[kQueue] = {};
  float levels_[kQueue] = {};
  std::vector<Complex> wrapped_[kQueue];
  Index queued_ = 0;
};
