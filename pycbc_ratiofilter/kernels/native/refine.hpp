// Single samples of the members' series, as direct sums over their exact filters.

// One member's taps, reversed and padded so that a sample is a plain inner product.
class DirectSum {
 public:
  void take(Polyphase series, Filters filters, Index member) {
    const Complex* taps = filters.taps + filters.bounds[member];
    const Index count = filters.bounds[member + 1] - filters.bounds[member];
    series_ = series;
    padded_ = (count + kStep - 1) / kStep * kStep;
    lag_ = modulo(filters.first_tap[member] + count - 1, series.length);
    reversed_.assign(padded_ / (kLanes / 2), Aligned{});
    std::reverse_copy(taps, taps + count, reinterpret_cast<Complex*>(reversed_.data()));
  }

  // The index lies within the series.
  ALWAYS_INLINE Complex at(Index index) {
    const Index odd = series_.stride - 1;
    const Complex* phase = series_.samples + (index & odd) * series_.length;
    Index start = (index >> odd) - lag_;
    if (start < 0) start += series_.length;
    const Complex* samples = phase + start;
    if (start + padded_ > series_.length) {
      wrapped_.resize(padded_);
      for (Index i = 0; i < padded_; ++i) wrapped_[i] = phase[(start + i) % series_.length];
      samples = wrapped_.data();
    }
    Vector alike[4] = {}, crossed[4] = {};
    const Aligned* taps = reversed_.data();
    for (const Complex* end = samples + padded_; samples < end; samples += kStep, taps += 4) {
#pragma GCC unroll 4
      for (int j = 0; j < 4; ++j) {
        const Vector value = load(samples + j * (kLanes / 2)), tap = taps[j].value;
        alike[j] += value * tap;
        crossed[j] += value * exchange<1>(tap, EachLane{});
      }
    }
    const Vector re = add_lanes<2>((alike[0] + alike[1]) + (alike[2] + alike[3]));
    const Vector im = add_lanes<2>((crossed[0] + crossed[1]) + (crossed[2] + crossed[3]));
    return {re[0] - re[1], im[0] + im[1]};
  }

 private:
  struct alignas(sizeof(Vector)) Aligned {
    Vector value;
  };
  static constexpr Index kStep = 2 * kLanes;
  Polyphase series_{};
  Index padded_ = 0, lag_ = 0;
  std::vector<Aligned> reversed_;
  std::vector<Complex> wrapped_;
};

inline void evaluate(Polyphase series, Filters filters, const Index* members, const Index* indices,
                     Index count, Complex* out) {
  DirectSum sum;
  for (Index i = 0; i < count; ++i) {
    if (i == 0 || members[i] != members[i - 1]) sum.take(series, filters, members[i]);
    out[i] = sum.at(modulo(indices[i], series.stride * series.length));
  }
}

// Works through one member's candidates. It follows each peak down both sides, so that finding
// any sample of a peak finds them all.
struct Refinement {
  DirectSum sum;
  Index member, next, stop, computed;

  // Whether the sample matters, in which case it is added to the output.
  ALWAYS_INLINE bool consider(Index index, const Span& span, const Cuts& cuts, Candidates& out) {
    const Complex value = sum.at(index);
    const Index cell = cell_of(span, index);
    const float cut = cuts.threshold[member] * cuts.factor[cell] -
                      cuts.edge_scale[member] * cuts.edge_bound[cell];
    if (cut > 0 && !(norm(planar(value)) > cut * cut)) return false;
    out.members.push_back(member);
    out.indices.push_back(index);
    out.values.push_back(value);
    return true;
  }

  void advance(const Index* indices, Index until, const Span& span, const Cuts& cuts,
               Candidates& out) {
    for (; next < stop && indices[next] < until; ++next) {
      const Index index = indices[next], before = computed;
      if (index <= before) continue;
      computed = index;
      if (!consider(index, span, cuts, out)) continue;
      for (Index left = index - 1; left > before && !span.dense[cell_of(span, left)]; --left)
        if (!consider(left, span, cuts, out)) break;
      while (computed + 1 < span.end && !span.dense[cell_of(span, computed + 1)])
        if (!consider(++computed, span, cuts, out)) break;
    }
  }
};

inline void refine(Polyphase series, Filters filters, const Index* members, const Index* indices,
                   Index count, Span span, Cuts cuts, Candidates& out) {
  // Neighbouring members peak at the same times, so a few go through the series together.
  constexpr Index kTogether = 80, kStretch = 16384;
  std::vector<Refinement> team(kTogether);
  for (Index position = 0; position < count;) {
    Index size = 0;
    for (; size < kTogether && position < count; ++size) {
      Refinement& one = team[size];
      one.member = members[position], one.next = position, one.computed = span.begin - 1;
      while (position < count && members[position] == one.member) ++position;
      one.stop = position;
      one.sum.take(series, filters, one.member);
    }
    for (Index from = span.begin; from < span.end; from += kStretch)
      for (Index i = 0; i < size; ++i) team[i].advance(indices, from + kStretch, span, cuts, out);
  }
}
