// The matched filter in each chi-squared bin, from its running sum over frequency at the bins' edges.
// A member's response is a quintic through six nodes in each cell of the spectrum. So the data of a
// cell enter only through a few sums, which serve every member that has a trigger at about that time.
// Node i lies at the start of cell i - 2, so that cell c takes nodes c to c + 5.

constexpr int kCellNodes = 6;

// Complex values with each part in an array of its own, so that a row may start anywhere.
class PlanarArray {
 public:
  explicit PlanarArray(Index count) : re_(count + kLanes), im_(count + kLanes) {}
  ALWAYS_INLINE Row row(Index i) const { return {load(&re_[i]), load(&im_[i])}; }
  ALWAYS_INLINE Planar<float> at(Index i) const { return {re_[i], im_[i]}; }
  ALWAYS_INLINE void put(Index i, Row row) const { store(&re_[i], row.re), store(&im_[i], row.im); }
  ALWAYS_INLINE void put(Index i, Planar<float> value) const { re_[i] = value.re, im_[i] = value.im; }

 private:
  Buffer<float> re_, im_;
};

// The nodes of one group's responses.
struct NodeGrid {
  NodeGrid(const Filters& filters, Index length, Index stride, Index highest_bin) : stride(stride) {
    // With six nodes for each tap, interpolation is right to 1e-4 even for the outermost taps.
    // A trigger's distance from the time of the sums lengthens its filter.
    constexpr Index kOversampling = 6, kLeastSpread = 128;
    for (Index m = 0; m < filters.count; ++m)
      longest = std::max(longest, filters.bounds[m + 1] - filters.bounds[m]);
    while (size < kOversampling * (longest + kLeastSpread)) size *= 2;
    spread = stride * (size / kOversampling - longest);
    spacing = double(length) / (stride * size);
    count = (Index(highest_bin / spacing) + 2 + kCellNodes) / kLanes * kLanes + kLanes;
  }

  Index stride, longest = 1;
  Index size = 4096;  // nodes in the responses' period
  Index spread;       // samples over which triggers share their sums
  double spacing;     // in bins
  Index count;        // nodes that are needed, in whole rows
};

// Each lane transforms the taps for every kLanes-th node, which skips the stages that see only zeros.
class NodeResponses {
 public:
  explicit NodeResponses(const NodeGrid& grid)
      : grid_(grid), rows_(grid.size / kLanes), fft_(LaneFft::of(rows_)), turns_(grid.longest),
        folded_(rows_), work_(rows_) {
    for (Index j = 0; j < grid.longest; ++j) {
      const double step = double(grid.longest / 2 - j) / grid.size;
      turns_[j] = phase_ramp(-2 * step, step);
    }
  }

  // Puts a member's response, less the lag of its middle tap, at `out[start:]`. Bins up to `highest`
  // have its taper divided out.
  void make(const Filters& filters, const Bins& bins, Index member, Index highest,
            const PlanarArray& out, Index start) {
    const Complex* taps = filters.taps + filters.bounds[member];
    const Index count = filters.bounds[member + 1] - filters.bounds[member];
    Row *folded = folded_.get(), *work = work_.get();
    const Row* turns = &turns_[grid_.longest / 2 - count / 2];
    std::fill_n(folded, rows_, Row{});
    for (Index j = 0; j < count; ++j) {
      Row& row = folded[(count / 2 - j) & (rows_ - 1)];
      row = multiply_add(turns[j], planar(taps[j]), row);
    }
    fft_.run(
        work, [folded, &fft = fft_](Index position) INLINED { return folded[fft.frequency(position)]; },
        [work](Index row, Row value) INLINED { work[row] = value; });
    for (Index i = 0; i < grid_.count; i += kLanes) out.put(start + i, work[i / kLanes & (rows_ - 1)]);

    const double end = bins.taper_end[member], width = bins.taper_width[member];
    if (!(width > 0)) return;
    const Index stop = Index(highest / grid_.spacing) + kCellNodes;
    for (Index i = Index(std::clamp((end - 5 * width) / grid_.spacing, 0.0, double(stop))); i < stop; ++i) {
      const float taper = float(std::erfc(((i - 2) * grid_.spacing - end) / (width * std::sqrt(2.0))) / 2);
      const Planar<float> value = out.at(start + i);
      out.put(start + i, Planar<float>{value.re / taper, value.im / taper});
    }
  }

 private:
  const NodeGrid grid_;
  const Index rows_;
  const LaneFft& fft_;
  Buffer<Row> turns_, folded_, work_;
};

// The data's sums in each cell at one time, and from them any member's running sum near that time.
// A cell must hold a whole number of bins.
class CellSums {
 public:
  CellSums(Spectrum spectrum, const NodeGrid& grid)
      : spectrum_(spectrum), count_(grid.count), width_(Index(grid.spacing)), padded_(width_ + kLanes),
        pairs_((width_ + 1) / 2), period_(grid.size * grid.stride), roots_(period_ / kLanes),
        columns_(count_ / kLanes * 2 * pairs_), weights_(kCellNodes * padded_), polynomials_(width_),
        within_(padded_), phases_(count_), whole_(count_), below_(kCellNodes * (count_ + kLanes)),
        nodes_(count_), running_(count_ / kLanes + 1) {
    for (Index i = 0; i < period_ / kLanes; i += kLanes)
      roots_.put(i, phase_ramp(double(i * kLanes) / period_, double(kLanes) / period_));
    for (Index i = 0; i < kCellNodes * (count_ + kLanes); i += kLanes) below_.put(i, Row{});
    fit_weights();
    fold_spectrum();
  }

  void set_time(Index time) {
    time_ = time;
    const double per_bin = double(time) / spectrum_.length, middle = (width_ - 1) / 2.0;
    for (Index k = 0; k < padded_; k += kLanes) within_.put(k, phase_ramp((k - middle) * per_bin, per_bin));
    const Row lanes = phase_ramp(middle * per_bin, double(time) / period_);
    const Row* column = columns_.get();
    for (Index cell = 0; cell < count_; cell += kLanes) {
      Row moments[kMoments] = {};
      for (Index k = width_ - pairs_; k < width_; ++k, column += 2) {
        const Planar<float> turn = within_.at(k);
        const Row &sum = column[0], &difference = column[1];
        const Row even = {sum.re * turn.re - difference.im * turn.im, sum.im * turn.re + difference.re * turn.im};
        moments[0] = moments[0] + even;
        moments[2] = weighted(even, polynomials_[k][2], moments[2]);
        const Row odd = {difference.re * turn.re - sum.im * turn.im, difference.im * turn.re + sum.re * turn.im};
        moments[1] = weighted(odd, polynomials_[k][1], moments[1]);
        moments[3] = weighted(odd, polynomials_[k][3], moments[3]);
      }
      const Row phase = lanes * root(cell, time);
      phases_.put(cell, phase);
#pragma GCC unroll 4
      for (Row& moment : moments) moment = moment * phase;
#pragma GCC unroll 6
      for (int j = 0; j < kCellNodes; ++j) {
        Row sum = {};
#pragma GCC unroll 4
        for (int n = 0; n < kMoments; ++n) sum = weighted(moments[n], fits_[j][n], sum);
        j ? below_.put(below(j - 1, cell + 1), sum) : whole_.put(cell, sum);
      }
    }
    for (int j = kCellNodes - 2; j >= 0; --j) {
      const PlanarArray& target = j ? below_ : whole_;
      const Index from = below(j, 0), to = j ? below(j - 1, 1) : 0;
      for (Index cell = 0; cell < count_; cell += kLanes)
        target.put(to + cell, target.row(to + cell) + below_.row(from + cell));
    }
  }

  // Takes the response at `responses[start:]`, for a trigger at `time`.
  void set_trigger(const PlanarArray& responses, Index start, Index time) {
    responses_ = &responses, start_ = start, offset_ = time - time_, ready_ = 0;
    lanes_ = phase_ramp(-2.0 * offset_ / period_, double(offset_) / period_);
    running_[0] = Row{};
  }

  // The trigger's matched filter over all bins under `edge`.
  ALWAYS_INLINE Complex under(Index edge) {
    const Index cell = std::uint32_t(edge) / std::uint32_t(width_), rest = edge - cell * width_;
    // From the nearer end of the edge's cell.
    const bool upper = 2 * rest > width_;
    const Index end = cell + upper, from = upper ? rest : 0, to = upper ? width_ : rest;
    if (cell + kCellNodes > ready_) advance(cell + kCellNodes);

    Row part = {};
    for (Index k = from; k < to; k += kLanes) {
      Row response = {};
#pragma GCC unroll 6
      for (int j = 0; j < kCellNodes; ++j) {
        const Vector weight = load(&weights_[j * padded_ + k]);
        const Planar<float> node = nodes_.at(cell + j);
        response = {response.re + weight * node.re, response.im + weight * node.im};
      }
      const Index bin = std::min(cell * width_ + k, spectrum_.bins);
      const Row data = load_row(spectrum_.values + bin, spectrum_.bins - bin) * within_.row(k);
      part = multiply_add(first_lanes(data, to - k), response, part);
    }
    const Planar<float> phase = phases_.at(cell);
    const float sign = upper ? -1 : 1;
    const Index row = end / kLanes * kLanes;
    Row sum = multiply_add(first_lanes(nodes_.row(row), end - row), whole_.row(row), running_[row / kLanes]);
    sum = multiply_add(part, Planar<float>{sign * phase.re, sign * phase.im}, sum);
    Planar<float> result = planar(total(sum));
#pragma GCC unroll 5
    for (int j = 0; j < kCellNodes - 1; ++j) result = result + nodes_.at(end + j) * below_.at(below(j, end));
    return {result.re, result.im};
  }

 private:
  // Over one cell, a cubic follows the quintic more closely than that follows the response.
  static constexpr int kMoments = 4;

  // Writes each node's weight as a sum of polynomials that are orthogonal over a cell's bins.
  void fit_weights() {
    const double second = (1 - 1.0 / (width_ * width_)) / 12, third = (3 - 7.0 / (width_ * width_)) / 20;
    double overlaps[kCellNodes][kMoments] = {}, squares[kMoments] = {};
    for (Index k = 0; k < padded_; ++k) {
      double weights[kCellNodes];
      quintic_weights<double>(double(k) / width_, weights);
      for (int j = 0; j < kCellNodes; ++j) weights_[j * padded_ + k] = float(weights[j]);
      const double x = (k - (width_ - 1) / 2.0) / width_;
      const double values[kMoments] = {1, x, x * x - second, x * (x * x - third)};
      for (int n = 0; n < kMoments && k < width_; ++n) {
        polynomials_[k][n] = float(values[n]);
        squares[n] += values[n] * values[n];
        for (int j = 0; j < kCellNodes; ++j) overlaps[j][n] += weights[j] * values[n];
      }
    }
    for (int j = 0; j < kCellNodes; ++j)
      for (int n = 0; n < kMoments; ++n) fits_[j][n] = n < width_ ? float(overlaps[j][n] / squares[n]) : 0;
  }

  // Bins that mirror each other in a cell share their factors, which halves the work for each time.
  void fold_spectrum() {
    Buffer<Row> bins(padded_);
    Row* column = columns_.get();
    for (Index cell = 0; cell < count_; cell += kLanes) {
      const Complex* sources[LANES];
      Index counts[LANES];
      for (Index lane = 0; lane < kLanes; ++lane) {
        const Index first = std::min((cell + lane) * width_, spectrum_.bins);
        sources[lane] = spectrum_.values + first, counts[lane] = std::min(width_, spectrum_.bins - first);
      }
      gather_lanes(sources, counts, padded_, bins.get());
      for (Index k = width_ - pairs_; k < width_; ++k, column += 2) {
        const Row& mirror = bins[width_ - 1 - k];
        column[0] = 2 * k + 1 == width_ ? mirror : bins[k] + mirror, column[1] = bins[k] - mirror;
      }
    }
  }

  static ALWAYS_INLINE Row weighted(Row row, float weight, Row sum) {
    return {sum.re + row.re * weight, sum.im + row.im * weight};
  }

  static ALWAYS_INLINE Row first_lanes(Row row, Index count) {
    const Integers inside = lane_numbers(EachLane{}) < float(count);
    return {inside ? row.re : Vector{}, inside ? row.im : Vector{}};
  }

  // The phase of `time` samples over `cells` cells, a multiple of kLanes.
  ALWAYS_INLINE Planar<float> root(Index cells, Index time) const {
    return roots_.at((cells / kLanes * time) & (period_ / kLanes - 1));
  }

  ALWAYS_INLINE Index below(int j, Index cell) const { return j * (count_ + kLanes) + cell; }

  // A trigger that is ruled out early never needs the higher nodes.
  NEVER_INLINE void advance(Index needed) {
    constexpr Index kAtOnce = 512;
    const Index stop = std::min(count_, needed + kAtOnce), start = start_, offset = offset_;
    const Row lanes = lanes_;
    Index i = ready_;
    for (Row sum = running_[i / kLanes]; i < stop; i += kLanes) {
      const Row nodes = responses_->row(start + i) * (lanes * root(i, offset));
      nodes_.put(i, nodes);
      running_[i / kLanes + 1] = sum = sum + nodes * whole_.row(i);
    }
    ready_ = i;
  }

  const Spectrum spectrum_;
  const Index count_, width_, padded_, pairs_, period_;
  const PlanarArray roots_;
  Buffer<Row> columns_;    // the folded spectrum, with a cell in each lane
  Buffer<float> weights_;  // of each of a cell's nodes, at each of its bins
  Buffer<float[kMoments]> polynomials_;
  float fits_[kCellNodes][kMoments];
  // For the time in hand: the phase within a cell and at its middle, what all cells give a node, and
  // what the cells under cell c give node c + j.
  Index time_ = 0;
  const PlanarArray within_, phases_, whole_, below_;
  // For the trigger in hand: its response at that time, and the sum over the nodes before each row.
  const PlanarArray* responses_ = nullptr;
  Index start_ = 0, offset_ = 0, ready_ = 0;
  Row lanes_ = {};
  const PlanarArray nodes_;
  Buffer<Row> running_;
};

// One member's edges.
struct MemberEdges {
  MemberEdges(const Bins& bins, Index member)
      : edges(bins.edges + bins.bounds[member]), count(bins.bounds[member + 1] - bins.bounds[member]) {
    while (inner < count && edges[inner] < edges[count - 1]) ++inner;
  }

  // The sum at the band's end follows from the trigger's value, so no higher bin is ever read.
  Index highest() const { return edges[inner - 1]; }

  // From the running sum `under(edge)`. It stops once it has passed `limit`.
  template <class Under>
  ALWAYS_INLINE double power(Under under, Complex value, double limit) const {
    const Complex start = under(0);
    Complex before = start;
    double sum = 0;
    for (Index edge = 1; edge < count - 1 && !(sum > limit); ++edge) {
      const Complex now = edge < inner ? under(edge) : start + value, bin = now - before;
      if (edge > 1) sum += norm(Planar<double>{bin.real(), bin.imag()});
      before = now;
    }
    return sum;
  }

  const Index* edges;
  Index count, inner = 1;
};

// Where cells would not hold a whole number of bins, each bin is summed on its own.
inline void powers_bin_by_bin(Spectrum spectrum, const NodeGrid& grid, const PlanarArray& response,
                              const MemberEdges& own, const Index* times, const Complex* values,
                              const double* limits, Index count, double* out) {
  Buffer<Complex> nodes(grid.count);
  for (Index i = 0; i < grid.count; i += kLanes) store_row(&nodes[i], response.row(i));
  std::vector<Complex> sums(own.inner * count);
  for (Index edge = 1; edge < own.inner; ++edge) {
    Complex* sum = &sums[edge * count];
    sum_band(spectrum, {nodes.get(), grid.count, grid.spacing}, -2, own.edges[edge - 1], own.edges[edge],
             times, count, sum);
    for (Index i = 0; i < count; ++i) sum[i] += sum[i - count];
  }
  for (Index i = 0; i < count; ++i)
    out[i] = own.power([&](Index edge) { return sums[edge * count + i]; }, values[i], limits[i]);
}

inline void bin_powers(Spectrum spectrum, Index stride, Filters filters, Bins bins, const Index* members,
                       const Index* indices, const Complex* values, const double* limits, Index count,
                       double* out) {
  // The responses of so many nodes are held at once.
  constexpr Index kMostNodes = 3 << 20;
  std::vector<Index> times(count), starts;
  std::vector<MemberEdges> edges;
  Index highest = 0;
  for (Index i = 0; i < count; ++i) {
    const Index member = members[i], taps = filters.bounds[member + 1] - filters.bounds[member];
    times[i] = modulo(indices[i] - stride * (filters.first_tap[member] + taps / 2), spectrum.length);
    if (i && member == members[i - 1]) continue;
    starts.push_back(i);
    highest = std::max(highest, edges.emplace_back(bins, member).highest());
  }
  starts.push_back(count);
  const NodeGrid grid(filters, spectrum.length, stride, highest);
  NodeResponses maker(grid);
  const Index runs = edges.size();

  if (spectrum.length % (stride * grid.size)) {
    const PlanarArray response(grid.count);
    for (Index run = 0; run < runs; ++run) {
      const Index i = starts[run];
      maker.make(filters, bins, members[i], edges[run].highest(), response, 0);
      powers_bin_by_bin(spectrum, grid, response, edges[run], &times[i], values + i, limits + i,
                        starts[run + 1] - i, out + i);
    }
    return;
  }

  const Index parts = (runs * grid.count - 1) / kMostNodes + 1, together = (runs + parts - 1) / parts;
  const PlanarArray responses(together * grid.count);
  CellSums sums(spectrum, grid);
  for (Index first = 0; first < runs; first += together) {
    // By the time of their sums: each trigger's position, and its member's run.
    std::map<Index, std::vector<std::pair<Index, Index>>> crowds;
    for (Index run = first; run < std::min(first + together, runs); ++run) {
      maker.make(filters, bins, members[starts[run]], edges[run].highest(), responses, (run - first) * grid.count);
      for (Index i = starts[run]; i < starts[run + 1]; ++i)
        crowds[times[i] - times[i] % grid.spread + grid.spread / 2].emplace_back(i, run);
    }
    for (const auto& [time, crowd] : crowds) {
      sums.set_time(time);
      for (const auto& [i, run] : crowd) {
        const MemberEdges& own = edges[run];
        sums.set_trigger(responses, (run - first) * grid.count, times[i]);
        const auto under = [&](Index edge) INLINED {
          const Complex* ahead = spectrum.values + own.edges[std::min(edge + 3, own.inner - 1)];
          for (const Index k : {-8, 0, 8}) __builtin_prefetch(reinterpret_cast<const char*>(ahead) + k * 8);
          return sums.under(own.edges[edge]);
        };
        out[i] = own.power(under, values[i], limits[i]);
      }
    }
  }
}
