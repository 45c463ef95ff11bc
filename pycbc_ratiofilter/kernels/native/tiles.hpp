// The SNR of sine-Gaussian tiles at a trigger's time. PyCBC shifts the data to that time with a
// single-precision phase, taken afresh every kShiftBlock bins and off by hundredths of a radian.
// That mixes in data from the whole segment, so the tiles are summed over its spectrum. The
// shifted data and the tiles' amplitudes are made on the way, in pieces that stay in the cache.

constexpr Index kShiftBlock = 100;

// exp(x) as scale * (1 + rest), for x from -80 to 80.
struct Exponential {
  Vector scale, rest;

  ALWAYS_INLINE explicit Exponential(Vector x) {
    x = -maximum(-maximum(x, Vector{} - 80), Vector{} - 80);
    const Integers biased = __builtin_convertvector(x * 1.44269504f + 127.5f, Integers);
    const Vector y = x - __builtin_convertvector(biased - 127, Vector) * 0.693147181f;
    scale = Vector(biased << 23);
    rest = y + y * y * (0.5f + y * (1.f / 6 + y * (1.f / 24 + y * (1.f / 120 + y * (1.f / 720)))));
  }
  ALWAYS_INLINE Vector value() const { return scale + scale * rest; }
  ALWAYS_INLINE Vector less_one() const { return (scale - 1) + scale * rest; }
};

// exp(-rate * x^2) for x = start + lane, and then for each further kLanes, by its growth.
class Gaussian {
 public:
  ALWAYS_INLINE Gaussian(double rate, double start) {
    const Exponential bend(Vector{} + float(-2 * rate * kLanes * kLanes));
    bend_ = bend.value(), bend_less_one_ = bend.less_one();
    const Vector x = lane_numbers(EachLane{}) + float(start);
    value_ = Exponential(float(-rate) * x * x).value();
    growth_ = Exponential(float(-rate * kLanes) * (2 * x + float(kLanes))).less_one();
  }
  ALWAYS_INLINE Vector next() {
    const Vector value = value_;
    value_ += value * growth_, growth_ = growth_ * bend_ + bend_less_one_;
    return value;
  }

 private:
  // Growth is the ratio of two values less one, which keeps its digits when it is small.
  Vector value_, growth_, bend_, bend_less_one_;
};

class ShiftedPiece {
 public:
  static constexpr Index kBins = kLanes * kShiftBlock;

  ShiftedPiece(const Complex* data, const float* psd, Index bins)
      : data_(data), psd_(psd), bins_(bins), re_(kRoom), im_(kRoom), inverse_(kRoom) {
    for (Buffer<float>* part : {&re_, &im_, &inverse_}) std::fill_n(part->get(), kRoom, 0.f);
  }

  void set_phase(float radians_per_bin) {
    step_ = radians_per_bin;
    for (Index row = 0; row < kRows; ++row)
      within_[row] = phase_ramp(row * kLanes * (step_ / kTwoPi), step_ / kTwoPi);
  }

  // Bins from `first`, a multiple of kShiftBlock, until `stop` or for kBins.
  void fill(Index first, Index stop) {
    first_ = first, stop_ = std::min(stop, first + kBins);
    float cycles[kLanes];
    for (Index block = 0; block < kLanes; ++block) {
      float angle = step_ * float(first + block * kShiftBlock);
      KEEP_UNFUSED(angle);
      cycles[block] = part_cycle(angle * (1 / kTwoPi));
    }
    const Row starts = phasor(load(cycles));
    // A block's last row overhangs the next block, which then overwrites it.
    for (Index block = 0; first + block * kShiftBlock < stop_; ++block) {
      const Planar<float> start = lane_of(starts, block);
      for (Index row = 0; row < kRows; ++row) {
        const Index at = block * kShiftBlock + row * kLanes, left = bins_ - first - at;
        if (left <= 0) break;
        const Row value = load_row(data_ + first + at, left) * (within_[row] * start);
        store(&re_[at], value.re), store(&im_[at], value.im);
        store(&inverse_[at], 1 / load(psd_ + first + at, left));
      }
    }
  }

  // Adds the piece's part of a tile's sum over the data, and of its sum over the inverse PSD.
  template <bool Mirrored>
  void add(Index first, Index stop, double centre, double rate, Planar<double>& sum,
           double& variance) const {
    first = std::max(first, first_), stop = std::min(stop, stop_);
    if (first >= stop) return;
    Gaussian near(rate, first - centre), mirror(rate, first + centre);
    Vector re = {}, im = {}, squares = {};
    const auto step = [&](Index at, auto keep) INLINED {
      Vector amplitude = near.next();
      if constexpr (Mirrored) amplitude += mirror.next();
      re += keep(amplitude * load(&re_[at])), im += keep(amplitude * load(&im_[at]));
      squares += keep(amplitude * load(&inverse_[at]) * amplitude);
    };
    Index at = first - first_;
    for (; at + kLanes <= stop - first_; at += kLanes) step(at, [](Vector all) INLINED { return all; });
    const Integers inside = lane_numbers(EachLane{}) < float(stop - first_ - at);
    step(at, [inside](Vector all) INLINED { return inside ? all : Vector{}; });
    sum.re += add_lanes<1>(re)[0], sum.im += add_lanes<1>(im)[0];
    variance += add_lanes<1>(squares)[0];
  }

 private:
  static constexpr Index kRows = (kShiftBlock + kLanes - 1) / kLanes, kRoom = kBins + 2 * kLanes;
  const Complex* data_;
  const float* psd_;
  Index bins_, first_ = 0, stop_ = 0;
  float step_ = 0;
  Row within_[kRows];
  Buffer<float> re_, im_, inverse_;
};

inline void tile_powers(const Complex* data, const float* psd, Index bins, Tiles tiles,
                        const float* phase_steps, Index count, double* out) {
  // A Gaussian is left out where it is under exp(-kFaintest) of its peak.
  constexpr double kFaintest = 20;
  struct Tile {
    Index first, stop;
    double centre, rate, variance;
    Planar<double> sum;
  };
  std::vector<Tile> own(tiles.each);
  ShiftedPiece piece(data, psd, bins);
  for (Index trigger = 0; trigger < count; ++trigger) {
    Index lowest = bins, highest = 0;
    for (Index j = 0, i = trigger * tiles.each; j < tiles.each; ++j, ++i) {
      const double centre = tiles.centre[i], root = tiles.quality[i] / (2 * centre);
      // The peak may lie below the tile's first bin.
      const double reach = std::hypot(std::sqrt(kFaintest) / root, std::max(tiles.first[i] - centre, 0.0));
      const auto inside = [&](double bin) {
        return Index(std::clamp(bin, double(tiles.first[i]), double(tiles.stop[i])));
      };
      own[j] = {inside(centre - reach), inside(centre + reach + 1), centre, root * root, 0, {}};
      lowest = std::min(lowest, own[j].first), highest = std::max(highest, own[j].stop);
    }
    piece.set_phase(phase_steps[trigger]);
    for (Index first = lowest - lowest % kShiftBlock; first < highest; first += piece.kBins) {
      piece.fill(first, highest);
      for (Tile& tile : own) {
        // The sine's negative frequency adds a second Gaussian, this much weaker.
        if (4 * tile.rate * tile.centre * std::max(first, tile.first) < kFaintest)
          piece.add<true>(tile.first, tile.stop, tile.centre, tile.rate, tile.sum, tile.variance);
        else piece.add<false>(tile.first, tile.stop, tile.centre, tile.rate, tile.sum, tile.variance);
      }
    }
    for (Index j = 0; j < tiles.each; ++j)
      out[trigger * tiles.each + j] = norm(own[j].sum) / own[j].variance;
  }
}
