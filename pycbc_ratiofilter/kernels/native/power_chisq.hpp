// The matched filter in each chi-squared bin. A narrow bin is summed over the segment's spectrum.
// A wide one is summed, with smooth edges, over the spectrum of a window around the trigger, and
// only the difference from hard edges is summed over the segment's.

class BinSums {
 public:
  static constexpr Index kMostTriggers = 64;

  BinSums(Spectrum spectrum, Polyphase series, Smoothing smoothing, Index longest)
      : spectrum_(spectrum), series_(series), smoothing_(smoothing), size_(smoothing.window),
        spacing_(double(series.length) / size_), node_reach_(Index(smoothing.reach / spacing_) + 1),
        tail_width_((2 * node_reach_ + kLanes - 1) / kLanes * kLanes), largest_(fine_size(longest)),
        input_(largest_), work_(largest_), fine_(largest_), response_(size_ / kLanes),
        windows_(kKeptWindows * size_), local_(2 * (size_ + 2 * tail_width_)),
        band_(2 * smoothing.reach), times_(kMostTriggers) {
    std::fill_n(kept_windows_, kKeptWindows, -1);
  }

  void set_member(const Filters& filters, const Bins& bins, Index member) {
    edges_ = bins.edges + bins.bounds[member];
    count_ = bins.bounds[member + 1] - bins.bounds[member] - 1;
    const Index taps = filters.bounds[member + 1] - filters.bounds[member];
    lag_ = series_.stride * (filters.first_tap[member] + taps / 2);
    wide_edges_.clear();
    bool any_narrow = false;
    for (Index edge = 0; edge <= count_; ++edge) {
      if (is_wide(edge - 1) || is_wide(edge)) wide_edges_.push_back(edge);
      any_narrow |= edge < count_ && !is_wide(edge);
    }
    // Narrow bins rest on the interpolated response alone, so they need its nodes closer.
    const Index size = any_narrow ? fine_size(taps) : size_;
    std::fill_n(input_.get(), size, Complex());
    for (Index j = 0; j < taps; ++j)
      input_[(taps / 2 - j) & (size - 1)] = filters.taps[filters.bounds[member] + j];
    band_series({input_.get(), 0, size, size, 0}, work_.get(), fine_.get());
    nodes_ = {fine_.get(), size, double(series_.length) / size};
    undo_taper(bins.taper_end[member], bins.taper_width[member]);
    if (wide_edges_.empty()) return;
    const Complex* coarse = fine_.get();
    if (size > size_) {
      for (Index m = 0, step = size / size_; m < size_; ++m) input_[m] = fine_[m * step];
      coarse = input_.get();
    }
    for (Index m = 0; m < size_; m += kLanes) response_[m / kLanes] = load_row(coarse + m);
    tails_.assign(wide_edges_.size() * tail_width_, 0);
    float* tails = tails_.data();
    for (const Index edge : wide_edges_) {
      const double above = node_above(edge) * spacing_ - (edges_[edge] - 0.5);
      for (Index j = 0; j < node_reach_; ++j) {
        tails[node_reach_ + j] = tail(above + j * spacing_);
        tails[node_reach_ - 1 - j] = -tail((j + 1) * spacing_ - above);
      }
      tails += tail_width_;
    }
  }

  // For each trigger of the member, the sum over its bins of their squared magnitudes.
  void powers(const Index* indices, Index triggers, double* out) {
    sums_.assign(triggers * count_, Complex());
    for (Index i = 0; i < triggers; ++i) {
      times_[i] = {indices[i] - lag_, spectrum_.length};
      if (!wide_edges_.empty()) sum_window(i);
    }
    const Index reach = smoothing_.reach;
    for (const Index edge : wide_edges_) {
      const Index first = std::max<Index>(edges_[edge] - reach, 0);
      if (edge < count_)
        for (Index k = -reach; k < reach; k += 64 / sizeof(Complex))
          __builtin_prefetch(spectrum_.values + std::clamp<Index>(edges_[edge + 1] + k, 0, spectrum_.bins));
      band_.fill(spectrum_, nodes_, 0, first, std::min(edges_[edge] + reach, spectrum_.bins),
                 smoothing_.correction + (first - edges_[edge] + reach));
      for (Index i = 0; i < triggers; ++i) move_below(i, edge, band_.sum(times_[i]));
    }
    for (Index bin = 0; bin < count_; ++bin) {
      if (is_wide(bin)) continue;
      band_.fill(spectrum_, nodes_, 0, edges_[bin], edges_[bin + 1], nullptr);
      for (Index i = 0; i < triggers; ++i) sums_[i * count_ + bin] = band_.sum(times_[i]);
    }
    for (Index i = 0; i < triggers; ++i) {
      out[i] = 0;
      for (Index bin = 0; bin < count_; ++bin) {
        const Complex sum = sums_[i * count_ + bin];
        out[i] += norm(Planar<double>{sum.real(), sum.imag()});
      }
    }
  }

 private:
  static constexpr Index kKeptWindows = 61;

  // With six nodes for each tap, interpolation is right to 1e-4 even for the outermost taps.
  Index fine_size(Index taps) const {
    Index size = size_;
    while (size < 6 * taps) size *= 2;
    return size;
  }

  // Whether summing the bin would cost more than correcting an edge.
  bool is_wide(Index bin) const {
    return bin >= 0 && bin < count_ && edges_[bin + 1] - edges_[bin] > 2 * smoothing_.reach;
  }

  void move_below(Index trigger, Index edge, Complex amount) {
    if (is_wide(edge - 1)) sums_[trigger * count_ + edge - 1] += amount;
    if (is_wide(edge)) sums_[trigger * count_ + edge] -= amount;
  }

  void undo_taper(double end, double width) {
    if (!(width > 0)) return;
    const double highest = edges_[count_] + smoothing_.reach + 5 * spacing_;
    const Index last = std::min(nodes_.count, Index(highest / nodes_.spacing));
    const double lowest = std::clamp(end - 5 * width, 0.0, highest);
    for (Index m = Index(lowest / nodes_.spacing); m < last; ++m)
      fine_[m] /= float(std::erfc((m * nodes_.spacing - end) / (width * std::sqrt(2.0))) / 2);
  }

  // The smooth step is centred half a bin under the edge, and the table's two halves mirror there.
  Index node_above(Index edge) const {
    return std::min(size_, Index(std::ceil((edges_[edge] - 0.5) / spacing_)));
  }

  float tail(double distance) const {
    const double position = distance - 0.5;
    const Index i = std::max<Index>(Index(position), 0), reach = smoothing_.reach;
    if (i + 1 >= reach) return 0;
    const float near = smoothing_.correction[reach - 1 - i];
    return near + float(position - i) * (smoothing_.correction[reach - 2 - i] - near);
  }

  // The spectrum of the window around sample `centre` of one phase. A glitch has a trigger of every
  // member, so the latest are kept.
  const Complex* window_at(Index phase, Index centre) {
    const Index name = centre / (size_ / kWindowCentres) * series_.stride + phase;
    Complex* spectrum = &windows_[name % kKeptWindows * size_];
    if (std::exchange(kept_windows_[name % kKeptWindows], name) == name) return spectrum;
    // The inverse transform of the window reversed is its forward transform.
    const Complex* samples = series_.samples + phase * series_.length;
    Index from = (centre + size_ / 2) % series_.length;
    for (Index done = 0; done < size_;) {
      const Index run = std::min(from + 1, size_ / 2 - done % (size_ / 2));
      Complex* target = &input_[done ^ size_ / 2];
      for (Index i = 0; i < run; ++i) __builtin_memcpy(static_cast<void*>(target + i), samples + from - i, sizeof(Complex));
      done += run, from = modulo(from - run, series_.length);
    }
    band_series({input_.get(), 0, size_, size_, 0}, work_.get(), spectrum);
    return spectrum;
  }

  // Fills `re` and `im` with the member's spectrum at the window's resolution, with the trigger at
  // time zero. They repeat for tail_width_ beyond each end.
  void filter_window(Index time, float* re, float* im) {
    constexpr Index kRows = 16;
    const Index sample = time / series_.stride, step = size_ / kWindowCentres;
    const Index centre = (sample + step / 2) / step * step;
    const Complex* window = window_at(time % series_.stride, centre);
    const double per_node = double(sample - centre) / size_;
    Row ramp[kRows];
    for (Index row = 0; row < kRows; ++row) ramp[row] = phase_ramp(row * kLanes * per_node, per_node);
    const Row* response = response_.get();
    const float scale = 1.f / size_;
    for (Index m = 0; m < size_;) {
      const Planar<float> turn = lane_of(phasor(Vector{} + part_cycle(m * per_node)), 0);
      const Planar<float> start = {turn.re * scale, turn.im * scale};
      for (Index row = 0; row < kRows; ++row, m += kLanes) {
        const Row value = load_row(window + m) * *response++ * (ramp[row] * start);
        store(re + m, value.re), store(im + m, value.im);
      }
    }
    for (float* part : {re, im})
      for (Index j = 0; j < tail_width_; ++j) part[-1 - j] = part[(-1 - j) & (size_ - 1)], part[size_ + j] = part[j & (size_ - 1)];
  }

  void sum_window(Index trigger) {
    float *re = &local_[tail_width_], *im = re + size_ + 2 * tail_width_;
    filter_window(times_[trigger].reduced, re, im);
    const float* tails = tails_.data();
    for (const Index edge : wide_edges_) {
      const Index above = node_above(edge);
      Row smoothed = {};
      for (Index j = 0, m = above - node_reach_; j < tail_width_; j += kLanes, m += kLanes, tails += kLanes)
        smoothed = {smoothed.re + load(re + m) * load(tails), smoothed.im + load(im + m) * load(tails)};
      move_below(trigger, edge, total(smoothed));
      if (!is_wide(edge)) continue;
      Row sum = {};
      const Index end = node_above(edge + 1);
      Index m = above;
      for (; m + kLanes <= end; m += kLanes) sum = sum + Row{load(re + m), load(im + m)};
      const Integers inside = lane_numbers(EachLane{}) < float(end - m);
      sum = sum + Row{inside ? load(re + m) : Vector{}, inside ? load(im + m) : Vector{}};
      sums_[trigger * count_ + edge] += total(sum);
    }
  }

  const Spectrum spectrum_;
  const Polyphase series_;
  const Smoothing smoothing_;
  const Index size_;
  const double spacing_;
  const Index node_reach_, tail_width_, largest_;
  Buffer<Complex> input_, work_, fine_;
  Buffer<Row> response_;
  Buffer<Complex> windows_;
  Index kept_windows_[kKeptWindows];
  Buffer<float> local_;
  WeightedBand band_;
  Buffer<WeightedBand::Time> times_;
  // The member in hand.
  const Index* edges_ = nullptr;
  Index count_ = 0, lag_ = 0;
  Nodes nodes_ = {};
  std::vector<Index> wide_edges_;
  std::vector<float> tails_;  // for each wide edge: a smooth step less a hard one, at the nodes near it
  std::vector<Complex> sums_;
};

inline void bin_powers(Spectrum spectrum, Polyphase series, Filters filters, Bins bins,
                       Smoothing smoothing, const Index* members, const Index* indices,
                       Index count, double* out) {
  Index longest = 1;
  for (Index i = 0; i < count; ++i)
    longest = std::max(longest, filters.bounds[members[i] + 1] - filters.bounds[members[i]]);
  BinSums sums(spectrum, series, smoothing, longest);
  for (Index begin = 0, end = 0; begin < count; begin = end) {
    if (!begin || members[begin] != members[begin - 1]) sums.set_member(filters, bins, members[begin]);
    while (end < std::min(count, begin + BinSums::kMostTriggers) && members[end] == members[begin]) ++end;
    sums.powers(indices + begin, end - begin, out + begin);
  }
}
