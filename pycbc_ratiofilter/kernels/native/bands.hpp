// Sums over bands of a member's spectrum with hard edges.

// For kLanes cells from `first`, the quintic through the nodes from 2 below each to 3 above, in
// powers of the distance past it.
class Quintics {
 public:
  ALWAYS_INLINE Quintics(const Nodes& nodes, Index first) {
    Complex wrapped[kLanes + 5];
    const Complex* near = wrapped;
    if (first >= 2 && first + kLanes + 3 <= nodes.count) near = nodes.values + first - 2;
    else
      for (Index j = 0, at = modulo(first - 2, nodes.count); j < kLanes + 5; ++j) {
        wrapped[j] = nodes.values[at];
        if (++at == nodes.count) at = 0;
      }
    Row rows[6];
#pragma GCC unroll 6
    for (int j = 0; j < 6; ++j) rows[j] = load_row(near + j);
    fit(rows, &Row::re), fit(rows, &Row::im);
  }

  // That of cell `first + lane`.
  ALWAYS_INLINE Row at(Index lane, Vector x) const {
    Row value = {terms_[5].re[lane] - Vector{}, terms_[5].im[lane] - Vector{}};
#pragma GCC unroll 5
    for (int j = 4; j >= 0; --j) value = {value.re * x + terms_[j].re[lane], value.im * x + terms_[j].im[lane]};
    return value;
  }

 private:
  ALWAYS_INLINE void fit(const Row (&rows)[6], Vector Row::*part) {
    // Differences from the cell's own node, which keep their digits where the response is smooth.
    const Vector own = rows[2].*part, a = rows[0].*part - own, b = rows[1].*part - own;
    const Vector d = rows[3].*part - own, e = rows[4].*part - own, f = rows[5].*part - own;
    terms_[0].*part = own;
    terms_[1].*part = a * (1.f / 20) - b * 0.5f + d - e * 0.25f + f * (1.f / 30);
    terms_[2].*part = (b + d) * (2.f / 3) - (a + e) * (1.f / 24);
    terms_[3].*part = (e * 7 - d * 14 - (a + b + f)) * (1.f / 24);
    terms_[4].*part = (a + e) * (1.f / 24) - (b + d) * (1.f / 6);
    terms_[5].*part = (b - e) * (1.f / 24) + d * (1.f / 12) + (f - a) * (1.f / 120);
  }

  Row terms_[6];
};

// A stretch of the spectrum times a smooth function, from which sums at any time are quick.
class WeightedBand {
 public:
  explicit WeightedBand(Index longest) : rows_(longest / kLanes + kChains + 1) {}

  // `extra`, if given, is a further weight for each bin from `first`.
  void fill(const Spectrum& spectrum, const Nodes& nodes, Index origin, Index first, Index stop,
            const float* extra) {
    first_ = first, per_sample_ = 1.0 / spectrum.length;
    const double per_bin = 1 / nodes.spacing;
    const Vector steps = lane_numbers(EachLane{}) * float(per_bin);
    Row* row = rows_.get();
    const auto append = [&row, extra, first, values = spectrum.values](Index k, Index count, Row weight) INLINED {
      if (extra) {
        const Vector factor = load(extra + (k - first), count);
        weight = {weight.re * factor, weight.im * factor};
      }
      *row++ = load_row(values + k, count) * weight;
    };
    for (Index k = first; k < stop;) {
      const double position = k * per_bin - origin;
      const Index lowest = Index(std::floor(position));
      const Quintics quintics(nodes, lowest);
      if (nodes.spacing >= 2 * kLanes) {
        // All lanes share the nodes of the middle one, which is at most a quarter cell away.
        // Places are in fixed point, whose whole part is the cell.
        constexpr Index kCell = Index(1) << 56;
        const auto step = Index(kLanes * per_bin * kCell);
        auto place = Index((position - lowest) * kCell) + step / 2;
        const Vector about_middle = steps - float(kLanes / 2 * per_bin);
        const auto weight = [&]() INLINED {
          return quintics.at(place >> 56, about_middle + float(place & (kCell - 1)) * (1.f / kCell));
        };
        const Index end = k + (kLanes * kCell - place + step - 1) / step * kLanes;
        for (const Index whole = std::min(end, stop - kLanes + 1); k < whole; k += kLanes, place += step)
          append(k, kLanes, weight());
        if (k < std::min(end, stop)) append(k, stop - k, weight()), k += kLanes;
      } else {
        Row weight = {};
        const Index last = Index(std::floor(position + (kLanes - 1) * per_bin));
        for (Index cell = lowest; cell <= last; ++cell) {
          const Vector x = steps + float(position - cell);
          const Index lane = cell - lowest;
          const Row value = lane < kLanes ? quintics.at(lane, x) : Quintics(nodes, cell).at(0, x);
          weight = {x >= 0 ? value.re : weight.re, x >= 0 ? value.im : weight.im};
        }
        append(k, stop - k, weight);
        k += kLanes;
      }
    }
    while ((row - rows_.get()) % kChains) *row++ = Row{};
    count_ = row - rows_.get();
  }

  const Row& row(Index i) const { return rows_[i]; }

  // What the sum at one time needs, whichever band it is taken over.
  struct Time {
    Time(Index time, Index length) : reduced(modulo(time, length)) {
      const double per_bin = double(reduced) / length;
      lanes = phase_ramp(0, per_bin);
      row_turn = unit_phasor(kLanes * per_bin);
      turn = unit_phasor(kChains * kLanes * per_bin);
    }
    Row lanes;
    Index reduced;
    Planar<float> row_turn, turn;
  };

  ALWAYS_INLINE Complex sum(const Time& time) const {
    // First, so that the loop hides its long wait.
    const float start = part_cycle(double(first_ * time.reduced) * per_sample_);
    Row lanes = time.lanes * phasor(Vector{} + start), chains[kChains] = {};
    KEEP_UNFUSED(lanes.re);
    KEEP_UNFUSED(lanes.im);
    for (Index i = count_ - kChains; i >= 0; i -= kChains) {
#pragma GCC unroll 4
      for (int j = 0; j < kChains; ++j) chains[j] = multiply_add(chains[j], time.turn, rows_[i + j]);
    }
    Row all = chains[kChains - 1];
    for (int j = kChains - 2; j >= 0; --j) all = multiply_add(all, time.row_turn, chains[j]);
    return total(all * lanes);
  }

 private:
  static constexpr int kChains = 4;
  Buffer<Row> rows_;
  Index first_ = 0, count_ = 0;
  double per_sample_ = 1;
};

inline void weigh_band(Spectrum spectrum, Nodes nodes, Index origin, Index first, Index stop,
                       Complex* out) {
  WeightedBand band(stop - first);
  band.fill(spectrum, nodes, origin, first, stop, nullptr);
  for (Index i = 0; i < stop - first; i += kLanes)
    store_row(out + i, band.row(i / kLanes), stop - first - i);
}

inline void sum_band(Spectrum spectrum, Nodes nodes, Index origin, Index first, Index stop,
                     const Index* times, Index count, Complex* out) {
  // In pieces that stay in the nearest cache, and over which rounding does not build up.
  constexpr Index kPiece = 4096;
  WeightedBand band(kPiece);
  Buffer<WeightedBand::Time> prepared(count);
  for (Index i = 0; i < count; ++i) prepared[i] = {times[i], spectrum.length}, out[i] = 0;
  for (; first < stop; first += kPiece) {
    band.fill(spectrum, nodes, origin, first, std::min(stop, first + kPiece), nullptr);
    for (Index i = 0; i < count; ++i) out[i] += band.sum(prepared[i]);
  }
}

inline void band_samples(const Complex* band, Index bins, Index first, Index length, Spreading spreading,
                         const Index* times, Index count, Complex* out) {
  // The band's middle goes to zero frequency, and each half is padded to whole vectors.
  const Index size = spreading.size, half = (bins / 2 + kLanes) / kLanes * kLanes;
  Buffer<Complex> boosted(2 * half), work(size), coarse(size);
  const float* boost = spreading.boost + size / 2 - half;
  for (Index k = 0; k < 2 * half; k += kLanes) {
    const Row value = k < bins ? load_row(band + k, bins - k) : Row{};
    store_row(&boosted[k], {value.re * load(boost + k), value.im * load(boost + k)});
  }
  band_series({boosted.get() + half, -half, half, size, 0}, work.get(), coarse.get());
  for (Index i = 0; i < count; ++i) {
    const Index time = modulo(times[i], length), place = time * size / length;
    const float rest = float(double(time * size - place * length) / length);
    Complex sum;
    for (Index step = 1 - spreading.width / 2; step <= spreading.width / 2; ++step) {
      const float x = (step - rest) * 2 / spreading.width;
      const float weight = std::exp(spreading.steepness * (std::sqrt(std::max(1 - x * x, 0.f)) - 1));
      sum += coarse[(place + step) & (size - 1)] * weight;
    }
    const Planar<float> value = planar(sum) * unit_phasor(double(time * (first + half) % length) / length);
    out[i] = {value.re, value.im};
  }
}
