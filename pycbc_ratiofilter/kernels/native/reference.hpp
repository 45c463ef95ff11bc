// A group's reference: its product with the data, and the long inverse FFTs of that product.

inline void dechirp(const Complex* data, const double* cycles, const float* amplitudes,
                    Index spacing, Index first, Index stop, Complex* out) {
  const Index padded = spacing + kLanes;
  std::vector<double> weights(6 * spacing);
  std::vector<float> single_weights(6 * spacing), phase(padded), amplitude(padded);
  for (Index i = 0; i < spacing; ++i) {
    double at_point[6];
    quintic_weights<double>(double(i) / spacing, at_point);
    for (int j = 0; j < 6; ++j)
      single_weights[j * spacing + i] = float(weights[j * spacing + i] = at_point[j]);
  }
  for (Index base = first / spacing * spacing; base < stop; base += spacing) {
    for (Index i = 0; i < spacing; ++i) {
      double sum = 0;
#pragma GCC unroll 6
      for (int j = 0; j < 6; ++j) sum += weights[j * spacing + i] * cycles[j];
      phase[i] = part_cycle(sum);
    }
    const float near[6] = {amplitudes[0], amplitudes[1], amplitudes[2],
                           amplitudes[3], amplitudes[4], amplitudes[5]};
    for (Index i = 0; i < spacing; ++i) {
      float sum = 0;
#pragma GCC unroll 6
      for (int j = 0; j < 6; ++j) sum += single_weights[j * spacing + i] * near[j];
      amplitude[i] = sum;
    }
    const Index end = std::min(base + spacing, stop);
    for (Index k = std::max(base, first); k < end; k += kLanes) {
      const Row product = load_row(data + k, end - k) * phasor(load(&phase[k - base]));
      const Vector scale = load(&amplitude[k - base]);
      store_row(out + k, {product.re * scale, product.im * scale}, end - k);
    }
    ++cycles, ++amplitudes;
  }
}

// A long transform as two passes of short ones. Bin k1 * wide + k2 goes to time t1 + tall * t2:
// first along k1 with k2 across the lanes, then along k2 with t1 across the lanes.
// Calls output(t, values) for the kLanes times from t.
template <class Output>
void long_inverse(Band band, Complex* storage, Output output) {
  Index tall = 64;
  while (4 * tall * tall <= band.size) tall *= 2;
  const Index wide = band.size / tall;
  const LaneFft &down = LaneFft::of(tall), &across = LaneFft::of(wide);
  Row* turned = reinterpret_cast<Row*>(storage);
  Buffer<Row> work(wide), lane_twiddles(tall), row_twiddles(tall / kLanes);
  std::vector<Planar<float>> delays(tall);
  std::vector<Index> offsets(tall);
  for (Index t1 = 0; t1 < tall; ++t1) {
    lane_twiddles[t1] = phase_ramp(0, (t1 + band.shift) / band.size);
    offsets[t1] = down.frequency(t1) * wide;
    if (band.shift) delays[t1] = unit_phasor(band.shift * down.frequency(t1) / tall);
  }
  const Index mask = band.size - 1, width = band.stop - band.first;
  const Complex* source = band.spectrum + band.first;
  const bool shifted = band.shift != 0;
  for (Index k2 = 0; k2 < wide; k2 += kLanes) {
    const double step = double(k2) / band.size;
    for (Index t1 = 0; t1 < tall; t1 += kLanes)
      row_twiddles[t1 / kLanes] = phase_ramp((t1 + band.shift) * step, step);
    const Index* offset = offsets.data();
    const Planar<float>* delay = delays.data();
    const Index origin = k2 - band.first;
    Row* rows = work.get();
    down.run(
        rows,
        [=](Index position) INLINED {
          const Index at = (offset[position] + origin) & mask;
          if (at >= width) return Row{};
          // Rows lie pages apart, where the processor does not fetch ahead by itself.
          __builtin_prefetch(source + at + kLanes, 0, 2);
          __builtin_prefetch(source + at + kLanes + kLanes / 2, 0, 2);
          const Row row = load_row(source + at);
          return shifted ? row * delay[position] : row;
        },
        [rows](Index t1, Row value) INLINED { rows[t1] = value; });
    for (Index t1 = 0; t1 < tall; t1 += kLanes) {
      Vector re[LANES], im[LANES];
      for (Index j = 0; j < kLanes; ++j) {
        const Row twiddle = lane_twiddles[t1 + j] * lane_of(row_twiddles[t1 / kLanes], j);
        const Row value = rows[t1 + j] * twiddle;
        re[j] = value.re, im[j] = value.im;
      }
      transpose(re);
      transpose(im);
      for (Index j = 0; j < kLanes; ++j) turned[t1 / kLanes * wide + k2 + j] = {re[j], im[j]};
    }
  }
  for (Index t1 = 0; t1 < tall; t1 += kLanes) {
    const Row* rows = turned + t1 / kLanes * wide;
    const Row* next = rows + (t1 + kLanes < tall ? wide : 0);
    across.run(
        work.get(),
        [rows, next, &across](Index position) INLINED {
          __builtin_prefetch(&next[position].re, 0, 2);
          __builtin_prefetch(&next[position].im, 0, 2);
          return rows[across.frequency(position)];
        },
        [=](Index t2, Row value) INLINED { output(t1 + tall * t2, value); });
  }
}

inline void band_series(Band band, Complex* work, Complex* out) {
  long_inverse(band, work, [out](Index time, Row value) INLINED {
    store_row(out + time, value);
    // The next column lands beside this one.
    __builtin_prefetch(out + time + kLanes, 1, 2);
    if (LANES == 16) __builtin_prefetch(out + time + kLanes + kLanes / 2, 1, 2);
  });
}
