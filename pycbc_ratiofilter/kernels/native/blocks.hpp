// Overlap-save filtering of blocks, with one member in each vector lane.

inline void transform_blocks(const Complex* series, Index length, const Index* starts, Index count,
                             Index size, Complex* spectra) {
  const LaneFft& fft = LaneFft::of(size);
  Buffer<Row> rows(size), work(size);
  std::vector<Complex> wrapped[LANES];
  for (Index base = 0; base < count; base += kLanes) {
    const Index lanes = std::min(kLanes, count - base);
    const Complex* sources[LANES] = {};
    Index counts[LANES] = {};
    for (Index lane = 0; lane < lanes; ++lane) {
      const Index start = modulo(starts[base + lane], length);
      sources[lane] = series + start, counts[lane] = size;
      if (start + size > length) {
        wrapped[lane].resize(size);
        for (Index i = 0; i < size; ++i) wrapped[lane][i] = series[(start + i) % length];
        sources[lane] = wrapped[lane].data();
      }
    }
    gather_lanes(sources, counts, size, rows.get());
    forward_in_place(fft, size, rows.get(), work.get());
    scatter_lanes(rows.get(), 1.f / size, size, lanes, spectra + base * size);
  }
}

// Puts the first of `count` adjoining series of `length` into lanes, padded to `size`. Returns how many.
inline Index gather_series(const Complex* values, Index count, Index length, Index size, Row* rows) {
  const Index lanes = std::min(kLanes, count);
  const Complex* sources[LANES] = {};
  Index counts[LANES] = {};
  for (Index lane = 0; lane < lanes; ++lane) sources[lane] = values + lane * length, counts[lane] = length;
  gather_lanes(sources, counts, size, rows);
  return lanes;
}

inline void inverse_rows(Complex* values, Index count, Index size) {
  // From this size on, a vector of transforms would leave the cache.
  if (size >= 4096) {
    Buffer<Complex> work(size);
    for (Complex* row = values; row < values + count * size; row += size)
      band_series({row, 0, size, size, 0}, work.get(), row);
    return;
  }
  const LaneFft& fft = LaneFft::of(size);
  Buffer<Row> rows(size), work(size);
  for (Index base = 0; base < count; base += kLanes) {
    const Index lanes = gather_series(values + base * size, count - base, size, size, rows.get());
    fft.run(
        work.get(), [&fft, rows = rows.get()](Index position) INLINED { return rows[fft.frequency(position)]; },
        [work = work.get()](Index time, Row value) INLINED { work[time] = value; });
    scatter_lanes(work.get(), 1, size, lanes, values + base * size);
  }
}

inline void peak_correlations(const Complex* filters, Index count, const Complex* spectra, Index spectra_count,
                              Index bins, Index size, float* peaks) {
  const LaneFft& fft = LaneFft::of(size);
  Buffer<Row> rows(size), work(size);
  for (Index base = 0; base < count; base += kLanes) {
    const Index lanes = gather_series(filters + base * bins, count - base, bins, size, rows.get());
    for (Index number = 0; number < spectra_count; ++number) {
      Vector loudest = {};
      fft.run(
          work.get(),
          [&fft, bins, rows = rows.get(), spectrum = spectra + number * bins](Index position) INLINED {
            const Index bin = fft.frequency(position);
            return bin < bins ? rows[bin] * planar(spectrum[bin]) : Row{};
          },
          [&loudest](Index, Row value) INLINED { loudest = maximum(loudest, norm(value)); });
      for (Index lane = 0; lane < lanes; ++lane)
        peaks[(base + lane) * spectra_count + number] = std::sqrt(loudest[lane]);
    }
  }
}

// The frequency responses of up to kLanes members, ready to be applied to any block.
class LaneFilters {
 public:
  explicit LaneFilters(Blocks blocks)
      : blocks_(blocks), fft_(LaneFft::of(blocks.size)), responses_(blocks.size),
        series_(blocks.size) {}

  // Takes the members from `base` on, and returns how many.
  Index take(Filters filters, Index base) {
    const Index lanes = std::clamp<Index>(filters.count - base, 0, kLanes);
    const Complex* sources[LANES] = {};
    Index counts[LANES] = {};
    for (Index lane = 0; lane < lanes; ++lane) {
      sources[lane] = filters.taps + filters.bounds[base + lane];
      counts[lane] = filters.bounds[base + lane + 1] - filters.bounds[base + lane];
    }
    gather_lanes(sources, counts, blocks_.size, responses_.get());
    forward_in_place(fft_, blocks_.size, responses_.get(), series_.get());
    return lanes;
  }

  // Fills series(), and calls observe(row, squared magnitudes) for each of its rows.
  template <class Observe>
  void apply(Index block, Observe observe) {
    const Complex* spectrum = blocks_.spectra + block * blocks_.size;
    const Row* responses = responses_.get();
    Row* series = series_.get();
    fft_.run(
        series, [=](Index i) INLINED { return responses[i] * planar(spectrum[i]); },
        [=](Index row, Row value) INLINED {
          series[row] = value;
          observe(row, norm(value));
        });
  }

  const Row* responses() const { return responses_.get(); }
  const Row* series() const { return series_.get(); }

 private:
  Blocks blocks_;
  const LaneFft& fft_;
  Buffer<Row> responses_, series_;
};

// Of a row's marks, the bits that stand for hits: the last of each lane's.
constexpr std::uint32_t hit_bits(int bits_per_lane) { return bits_per_lane == 2 ? 0xaaaaaaaa : 0xffffffff; }

ALWAYS_INLINE Index cell_of(const Span& span, Index index) {
  // Dividing is slow, and most segments have a power of two of samples.
  const Index scaled = index * span.cells;
  return span.length & (span.length - 1) ? scaled / span.length
                                         : scaled >> __builtin_ctzll(span.length);
}

// One lane of a filtered block, with the peak of each tile of rows so that most can be skipped.
struct TiledLane {
  static constexpr Index kTile = 32;
  const Row* rows;
  const Vector* peaks;
  Index lane;

  float loudest(Index begin, Index end) const {
    float best = 0;
    for (Index row = begin; row < end;) {
      const bool whole = row % kTile == 0 && row + kTile <= end;
      best = std::max(best, whole ? peaks[row / kTile][lane] : norm(lane_of(rows[row], lane)));
      row += whole ? kTile : 1;
    }
    return best;
  }

  template <class Keep>
  void above(Index begin, Index end, float cut, Keep keep) const {
    for (Index row = begin; row < end;) {
      const Index tile_end = std::min(end, (row / kTile + 1) * kTile);
      if (peaks[row / kTile][lane] > cut)
        for (; row < tile_end; ++row)
          if (norm(lane_of(rows[row], lane)) > cut) keep(row, lane_of(rows[row], lane));
      row = tile_end;
    }
  }
};

inline void filter_blocks(Blocks blocks, const Index* phases, const Index* keep, Index stride,
                          Filters filters, Index longest, Span span, Cuts cuts, Index window,
                          Candidates& out) {
  LaneFilters lane_filters(blocks);
  Buffer<Vector> peak_storage(blocks.size / TiledLane::kTile);
  Vector* peaks = peak_storage.get();
  const Index piece = window ? window : std::max<Index>(span.length / span.cells, 1);
  for (Index base = 0; base < filters.count; base += kLanes) {
    const Index lanes = lane_filters.take(filters, base);
    const auto lags = std::minmax_element(filters.first_tap + base, filters.first_tap + base + lanes);
    for (Index block = 0; block < blocks.count; ++block) {
      // The blocks cover the lags of all members, which these may not need.
      const Index start = blocks.starts[block];
      if (stride * (start + *lags.first + longest - 1) >= keep[2 * block + 1] ||
          stride * (start + *lags.second + blocks.size) <= keep[2 * block])
        continue;
      std::fill_n(peaks, blocks.size / TiledLane::kTile, Vector{});
      lane_filters.apply(block, [=](Index row, Vector power) INLINED {
        Vector& peak = peaks[std::size_t(row) / TiledLane::kTile];
        peak = maximum(peak, power);
      });
      for (Index lane = 0; lane < lanes; ++lane) {
        const Index member = base + lane;
        const TiledLane series{lane_filters.series(), peaks, lane};
        const Index origin = stride * (start + filters.first_tap[member]) + phases[block];
        const Index end = std::min({keep[2 * block + 1], span.end, origin + stride * blocks.size});
        Index from = std::max({keep[2 * block], span.begin, origin + stride * (longest - 1)});
        for (Index to; from < end; from = to) {
          to = std::min(end, from + piece - (from - span.begin) % piece);
          const Index first_row = (from - origin + stride - 1) / stride;
          const Index stop_row = (to - origin + stride - 1) / stride;
          const Index first_cell = cell_of(span, from), stop_cell = cell_of(span, to - 1) + 1;
          const float bound = cuts.edge_scale[member] * *std::max_element(
              cuts.edge_bound + first_cell, cuts.edge_bound + stop_cell);
          float cut = cuts.threshold[member] * *std::min_element(
              cuts.factor + first_cell, cuts.factor + stop_cell) - bound;
          // A correction can raise this sample and lower the loudest; the factor allows for rounding.
          if (window)
            cut = std::max(cut, std::sqrt(series.loudest(first_row, stop_row)) * 0.999999f -
                                    2 * bound);
          series.above(first_row, stop_row, cut > 0 ? cut * cut : -1,
                       [&](Index row, Planar<float> value) {
                         out.members.push_back(member);
                         out.indices.push_back(origin + stride * row);
                         out.values.emplace_back(value.re, value.im);
                       });
        }
      }
    }
  }
}
