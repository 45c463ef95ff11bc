// Sums over bands of a member's spectrum with hard edges: its band-edge corrections and its chi-squared bins.

// The nodes, interpolated at x past node `cell`.
template <class Real>
ALWAYS_INLINE Planar<Real> interpolate(const Nodes& nodes, Index cell, Real x) {
  Real weights[6];
  quintic_weights<float>(x, weights);
  Complex wrapped[6];
  const Complex* near = wrapped;
  if (cell >= 2 && cell + 3 < nodes.count) near = nodes.values + cell - 2;
  else
    for (int j = 0; j < 6; ++j) wrapped[j] = nodes.values[modulo(cell - 2 + j, nodes.count)];
  Planar<Real> sum = {};
#pragma GCC unroll 6
  for (int j = 0; j < 6; ++j) {
    sum.re += weights[j] * near[j].real();
    sum.im += weights[j] * near[j].imag();
  }
  return sum;
}

// A stretch of the spectrum times a smooth function, from which sums at any time are quick.
class WeightedBand {
 public:
  explicit WeightedBand(Index longest) : rows_(longest / kLanes + kChains + 1) {}

  // `extra`, if given, is a further weight for each bin from `first`.
  void fill(const Spectrum& spectrum, const Nodes& nodes, Index origin, Index first, Index stop,
            const float* extra) {
    first_ = first, length_ = spectrum.length, count_ = 0;
    const double per_bin = 1 / nodes.spacing;
    const Vector steps = lane_numbers(EachLane{}) * float(per_bin);
    for (Index k = first; k < stop; k += kLanes) {
      const double position = k * per_bin - origin;
      Row weight;
      if (nodes.spacing >= 2 * kLanes) {
        // All lanes share the nodes of the middle one, which is at most a quarter cell away.
        const Index cell = Index(std::floor(position + kLanes / 2 * per_bin));
        weight = interpolate(nodes, cell, steps + float(position - cell));
      } else {
        for (Index lane = 0; lane < kLanes; ++lane) {
          const double exact = position + lane * per_bin;
          const Index cell = Index(std::floor(exact));
          const Planar<float> value = interpolate(nodes, cell, float(exact - cell));
          weight.re[lane] = value.re, weight.im[lane] = value.im;
        }
      }
      if (extra) {
        Vector factor = {};
        if (stop - k >= kLanes) factor = load(extra + (k - first));
        else __builtin_memcpy(&factor, extra + (k - first), (stop - k) * sizeof(float));
        weight = {weight.re * factor, weight.im * factor};
      }
      rows_[count_++] = load_row(spectrum.values + k, stop - k) * weight;
    }
    while (count_ % kChains) rows_[count_++] = Row{};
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

  Complex sum(const Time& time) const {
    Row chains[kChains] = {};
    for (Index i = count_ - kChains; i >= 0; i -= kChains) {
#pragma GCC unroll 4
      for (int j = 0; j < kChains; ++j) chains[j] = multiply_add(chains[j], time.turn, rows_[i + j]);
    }
    Row all = chains[kChains - 1];
    for (int j = kChains - 2; j >= 0; --j) all = multiply_add(all, time.row_turn, chains[j]);
    const float start = part_cycle(double(first_ * time.reduced % length_) / length_);
    return total(all * time.lanes * phasor(Vector{} + start));
  }

 private:
  static constexpr int kChains = 4;
  Buffer<Row> rows_;
  Index first_ = 0, length_ = 1, count_ = 0;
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

// A member's spectrum at the resolution of a window, turned to the time of a trigger.
class LocalSpectrum {
 public:
  explicit LocalSpectrum(Index size) : size_(size), re_(size), im_(size) {}

  // `cycles` is the trigger's phase from one node to the next.
  void fill(const Complex* window, const Complex* response, double cycles) {
    constexpr Index kRun = 512;
    const Planar<float> turn = unit_phasor(kLanes * cycles);
    for (Index begin = 0; begin < size_; begin += kRun) {
      Row phase = phase_ramp(begin * cycles, cycles);
      phase = {phase.re * (1.f / size_), phase.im * (1.f / size_)};
      for (Index m = begin; m < std::min(size_, begin + kRun); m += kLanes, phase = phase * turn) {
        const Row value = load_row(window + m) * load_row(response + m) * phase;
        __builtin_memcpy(&re_[m], &value.re, sizeof(Vector));
        __builtin_memcpy(&im_[m], &value.im, sizeof(Vector));
      }
    }
    wrap_ = unit_phasor(size_ * cycles);
  }

  // Nodes past either end are those at the other, as seen one period of frequency away.
  Complex at(Index m) const {
    const Index inside = m & (size_ - 1);
    Planar<float> value = {re_[inside], im_[inside]};
    if (m != inside) value = value * Planar<float>{wrap_.re, m < 0 ? -wrap_.im : wrap_.im};
    return {value.re, value.im};
  }

  Complex sum(Index begin, Index end) const {
    Row sums = {};
    for (; begin + kLanes <= end; begin += kLanes)
      sums = sums + Row{load(&re_[begin]), load(&im_[begin])};
    Complex all = total(sums);
    for (; begin < end; ++begin) all += Complex(re_[begin], im_[begin]);
    return all;
  }

 private:
  Index size_;
  Buffer<float> re_, im_;
  Planar<float> wrap_ = {1, 0};
};

inline void sum_bins(Spectrum spectrum, Nodes nodes, Windows windows, const Index* edges,
                     Index bins, const float* correction, Index reach, Complex* out) {
  const auto add_edge = [=](Index trigger, Index edge, Complex below) {
    if (edge > 0) out[trigger * bins + edge - 1] += below;
    if (edge < bins) out[trigger * bins + edge] -= below;
  };
  // The smooth step is centred half a bin under the edge, and the table's two halves mirror there.
  const auto node_above = [=](Index edge) {
    return std::min(nodes.count, Index(std::ceil((edges[edge] - 0.5) / nodes.spacing)));
  };
  const auto tail = [=](double distance) {
    const double position = distance - 0.5;
    const Index i = std::max<Index>(Index(position), 0);
    if (i + 1 >= reach) return 0.f;
    const float near = correction[reach - 1 - i], far = correction[reach - 2 - i];
    return near + float(position - i) * (far - near);
  };
  const Index node_reach = Index(reach / nodes.spacing) + 1;
  std::vector<float> weights((bins + 1) * 2 * node_reach);
  for (Index edge = 0; edge <= bins; ++edge)
    for (Index j = -node_reach; j < node_reach; ++j) {
      const double distance = (node_above(edge) + j) * nodes.spacing - (edges[edge] - 0.5);
      weights[(2 * edge + 1) * node_reach + j] = j < 0 ? -tail(-distance) : tail(distance);
    }

  LocalSpectrum local(nodes.count);
  Buffer<WeightedBand::Time> times(windows.count);
  for (Index trigger = 0; trigger < windows.count; ++trigger) {
    times[trigger] = {windows.times[trigger], spectrum.length};
    const Index elapsed = windows.times[trigger] - windows.starts[trigger];
    local.fill(windows.spectra + windows.which[trigger] * nodes.count, nodes.values,
               elapsed * nodes.spacing / spectrum.length);
    for (Index bin = 0; bin < bins; ++bin)
      out[trigger * bins + bin] = local.sum(node_above(bin), node_above(bin + 1));
    for (Index edge = 0; edge <= bins; ++edge) {
      const Index above = node_above(edge);
      Complex smoothing = 0;
      for (Index j = -node_reach; j < node_reach; ++j)
        smoothing += local.at(above + j) * weights[(2 * edge + 1) * node_reach + j];
      add_edge(trigger, edge, smoothing);
    }
  }
  WeightedBand band(2 * reach);
  for (Index edge = 0; edge <= bins; ++edge) {
    const Index first = std::max<Index>(edges[edge] - reach, 0);
    band.fill(spectrum, nodes, 0, first, std::min(edges[edge] + reach, spectrum.bins),
              correction + (first - edges[edge] + reach));
    for (Index trigger = 0; trigger < windows.count; ++trigger)
      add_edge(trigger, edge, band.sum(times[trigger]));
  }
}
