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
  }

  // The samples around a hit, if there are so many for each row, are one to a lane of these vectors.
  static constexpr Index vectors_for(Index offsets) { return (2 * offsets + kLanes - 2) / kLanes; }
  // Those of the data samples. The coarse ones follow them.
  Index vectors() const { return vectors_; }
  // The rows of a block whose hits count.
  Index begin() const { return begin_; }
  Index end() const { return end_; }

  // The last of each lane's BitsPerLane bits in marks[row] marks a hit of member `base + lane`.
  // estimates(vector, row, lane) has SNR 1 at units[lane], and second[row] is its lowest threshold.
  template <int BitsPerLane, class Estimates>
  NEVER_INLINE void run(Index block, Index base, Index lanes, const std::uint32_t* marks, Estimates estimates,
                        const float* units, const float* second) {
    const auto level = [=](std::uint32_t hit) INLINED {
      return Vector{} + signed_square(second[hit / 32] * units[hit % 32 / BitsPerLane]);
    };
    const Index vectors = vectors_, decimation = thresholds_.decimation;
    Index count = list(marks, hit_bits(BitsPerLane) & ((1ull << BitsPerLane * lanes) - 1));
    if (vectors > vectors_for(kCoarse)) {
      std::uint32_t* kept = hits_.get();
      for (const std::uint32_t *hit = kept, *end = hit + count; hit < end; ++hit) {
        Vector loudest = {};
        for (Index vector = 0; vector < vectors_for(kCoarse); ++vector)
          loudest = maximum(loudest, norm(estimates(vectors + vector, *hit / 32, *hit % 32 / BitsPerLane)));
        const bool passes = greater_lanes(loudest, level(*hit));
        *kept = *hit, kept += passes;
      }
      count = kept - hits_.get();
    }
    if (!count) return;
    float rescaled[32 / BitsPerLane];
    for (Index lane = 0; lane < lanes; ++lane) rescaled[lane] = thresholds_.scale[base + lane] / units[lane];
    for (Index first = 0; first < count; first += kBatch) {
      const std::uint32_t* hits = &hits_[first];
      const Index size = std::min(kBatch, count - first);
      std::uint64_t offsets[kBatch];
      for (Index vector = 0; vector < vectors; ++vector) {
        Row* kept = &estimates_[vector * kBatch];
        for (Index i = 0; i < size; ++i) kept[i] = estimates(vector, hits[i] / 32, hits[i] % 32 / BitsPerLane);
        for (Index i = 0; i < size; ++i) {
          const std::uint64_t passing = greater_lanes(norm(kept[i]), level(hits[i]));
          offsets[i] = vector ? offsets[i] | passing << vector * kLanes : passing;
        }
      }
      std::uint64_t survivors = 0;
      for (Index i = 0; i < size; ++i)
        survivors |= std::uint64_t((offsets[i] &= (1ull << (2 * decimation - 1)) - 1) != 0) << i;
      // Each is 64 * i + offset. Neighbouring hits share offsets, which are tried only once.
      std::uint32_t* next = tried_;
      Index earliest[kBatch];
      for (; survivors; survivors &= survivors - 1) {
        const Index i = __builtin_ctzll(survivors), member = base + hits[i] % 32 / BitsPerLane;
        const Index row = blocks_.starts[block] + hits[i] / 32 + filters_.first_tap[member];
        earliest[i] = (row - 1) * decimation + 1 + thresholds_.shifts[member];
        Index& untried = first_untried_[member];
        const Index done = std::clamp<Index>(untried - earliest[i], 0, 63);
        untried = std::max(untried, earliest[i] + 64 - __builtin_clzll(offsets[i]));
        next = append_bits<4>(offsets[i] >> done << done, 64 * i, next);
      }
      for (const std::uint32_t* one = tried_; one < next; ++one) {
        const Index i = *one / 64, offset = *one % 64, lane = hits[i] % 32 / BitsPerLane;
        const Index index = earliest[i] + offset, member = base + lane;
        if (index < span_.begin || index >= span_.end) continue;
        const Index cell = cell_of(span_, index);
        const Planar<float> value = lane_of(estimates_[offset / kLanes * kBatch + i], offset % kLanes);
        const float own = thresholds_.second[cell] - bound_at(index - thresholds_.shifts[member]);
        if (span_.dense[cell] || !(norm(value) > signed_square(own * units[lane]))) continue;
        queue(member, index, cell, {value.re * rescaled[lane], value.im * rescaled[lane]});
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
  // Hits are taken so many at a time.
  static constexpr Index kBatch = 64;

  // Fills hits_ with 32 * row + bit, and returns how many there are.
  Index list(const std::uint32_t* marks, std::uint32_t mask) {
    const std::int32_t* rows = rows_.get();
    const Index row_count = list_rows(marks, mask, begin_, end_, rows_.get());
    std::uint32_t* next = hits_.get();
    for (Index i = 0; i < row_count; ++i) next = append_bits<3>(marks[rows[i]] & mask, 32 * rows[i], next);
    return next - hits_.get();
  }

  ALWAYS_INLINE float bound_at(Index sample) const {
    if (!bound_.samples) return 0;
    if (sample < 0 || sample >= span_.length) sample = modulo(sample, span_.length);
    return bound_.samples[sample >> (remainders_.series.stride - 1)];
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
  std::uint32_t tried_[64 * kBatch + 1];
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
