// Single samples of the members' series, as direct sums over their exact filters.

// The sum of samples[j] * taps[j]. The count is a multiple of kProductStep.
constexpr Index kProductStep = 2 * kLanes;
ALWAYS_INLINE Complex inner_product(const Complex* samples, const Complex* taps, Index count) {
  Vector alike[4] = {}, crossed[4] = {};
  for (const Complex* end = samples + count; samples < end; samples += kProductStep, taps += kProductStep) {
#pragma GCC unroll 4
    for (int j = 0; j < 4; ++j) {
      const Vector value = load(samples + j * (kLanes / 2)), tap = load(taps + j * (kLanes / 2));
      alike[j] += value * tap;
      crossed[j] += value * exchange<1>(tap, EachLane{});
    }
  }
  const Vector re = (alike[0] + alike[1]) + (alike[2] + alike[3]);
  const Vector im = (crossed[0] + crossed[1]) + (crossed[2] + crossed[3]);
  const Vector both = add_lanes<2>(alternate(re - exchange<1>(re, EachLane{}), im + exchange<1>(im, EachLane{}), EachLane{}));
  return {both[0], both[1]};
}

// `count` samples of one phase, from `lag` before `index`. Both lie within the series, and
// `wrapped` holds the samples if they run past its end.
ALWAYS_INLINE const Complex* samples_from(const Polyphase& series, Index index, Index lag, Index count,
                                          std::vector<Complex>& wrapped) {
  const Index odd = series.stride - 1;
  const Complex* phase = series.samples + (index & odd) * series.length;
  Index start = (index >> odd) - lag;
  if (start < 0) start += series.length;
  if (start + count <= series.length) return phase + start;
  wrapped.resize(count);
  for (Index i = 0; i < count; ++i) wrapped[i] = phase[(start + i) % series.length];
  return wrapped.data();
}

// One member's taps, reversed and padded so that a sample is a plain inner product.
class DirectSum {
 public:
  void take(Polyphase series, Filters filters, Index member) {
    const Complex* taps = filters.taps + filters.bounds[member];
    const Index count = filters.bounds[member + 1] - filters.bounds[member];
    series_ = series;
    padded_ = (count + kProductStep - 1) / kProductStep * kProductStep;
    lag_ = modulo(filters.first_tap[member] + count - 1, series.length);
    reversed_.assign(padded_ / (kLanes / 2), Aligned{});
    std::reverse_copy(taps, taps + count, reinterpret_cast<Complex*>(reversed_.data()));
  }

  // The index lies within the series.
  ALWAYS_INLINE Complex at(Index index) {
    const Complex* taps = reinterpret_cast<const Complex*>(reversed_.data());
    return inner_product(samples_from(series_, index, lag_, padded_, wrapped_), taps, padded_);
  }

 private:
  struct alignas(sizeof(Vector)) Aligned {
    Vector value;
  };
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

// Works through one member's suspects.
class Refinement {
 public:
  struct Task {
    const Index* indices;
    const float* excess;
    const std::uint8_t* flanks;
    Span span;
    Cuts cuts;
    Index window;
    Candidates& out;
  };

  // The member has the suspects from `first` to `stop`.
  void take(Polyphase series, Filters filters, Index member, Index first, Index stop) {
    sum_.take(series, filters, member);
    member_ = member, next_ = first, stop_ = stop, computed_ = -1;
  }

  void advance(Index until, const Task& task) {
    while (next_ < stop_ && task.indices[next_] < until)
      task.window ? find_loudest(task) : follow_peak(task);
  }

 private:
  struct Sample {
    Index index;
    Complex value;
    float size, bound, cut;  // its magnitude, what a correction may add, and the level sought
    bool matters() const { return cut <= bound || size + bound > cut; }
  };

  ALWAYS_INLINE Sample compute(Index index, const Task& task) {
    const Complex value = sum_.at(index);
    const Index cell = cell_of(task.span, index);
    return {index, value, std::sqrt(norm(planar(value))),
            task.cuts.edge_scale[member_] * task.cuts.edge_bound[cell],
            task.cuts.threshold[member_] * task.cuts.factor[cell]};
  }

  ALWAYS_INLINE bool keep(const Sample& sample, const Task& task) const {
    if (!sample.matters()) return false;
    task.out.members.push_back(member_);
    task.out.indices.push_back(sample.index);
    task.out.values.push_back(sample.value);
    return true;
  }

  static ALWAYS_INLINE bool is_scanned(Index index, const Span& span) {
    return span.begin <= index && index < span.end && !span.dense[cell_of(span, index)];
  }

  // Goes down both sides, so that finding any sample of a peak finds them all.
  void follow_peak(const Task& task) {
    const Index index = task.indices[next_++], before = computed_;
    if (index <= before) return;
    computed_ = index;
    if (!keep(compute(index, task), task)) return;
    for (Index left = index - 1; left > before && is_scanned(left, task.span); --left)
      if (!keep(compute(left, task), task)) break;
    while (is_scanned(computed_ + 1, task.span))
      if (!keep(compute(++computed_, task), task)) break;
  }

  // Takes the suspects of one cluster window. Once the likeliest is computed, few can beat it.
  void find_loudest(const Task& task) {
    const Index* indices = task.indices;
    const Index first = next_, begin = indices[first] - (indices[first] - task.span.begin) % task.window;
    const auto most = [&](Index i) INLINED {
      return task.excess[i] * task.cuts.threshold[member_] * task.cuts.factor[cell_of(task.span, indices[i])];
    };
    Index likeliest = first;
    for (; next_ < stop_ && indices[next_] < begin + task.window; ++next_)
      if (most(next_) > most(likeliest)) likeliest = next_;
    Sample loudest = compute(indices[likeliest], task);
    const Sample known = loudest;
    Index position = likeliest;
    for (Index i = first; i < next_; ++i) {
      if (most(i) < loudest.size - loudest.bound && i != likeliest) continue;
      const Sample sample = i == likeliest ? known : compute(indices[i], task);
      keep(sample, task);
      if (sample.size > loudest.size) loudest = sample, position = i;
    }
    // Should the first two thresholds have missed the very top of that peak, climbing finds it.
    for (const Index step : {-1, 1}) {
      if (task.flanks[position] & (step < 0 ? kBefore : kAfter)) continue;
      const bool suspected = first <= position + step && position + step < next_;
      Sample last = loudest;
      for (Index index = last.index + step; last.matters(); index += step) {
        if (index < begin || index >= begin + task.window || !is_scanned(index, task.span) ||
            (suspected && index == indices[position + step]))
          break;
        const Sample sample = compute(index, task);
        if (sample.size + sample.bound < last.size - last.bound) break;
        keep(last = sample, task);
      }
    }
  }

  DirectSum sum_;
  Index member_, next_, stop_, computed_;
};

inline void refine(Polyphase series, Filters filters, const Index* members, const Index* indices,
                   const float* excess, const std::uint8_t* flanks, Index count, Span span, Cuts cuts,
                   Index window, Candidates& out) {
  // Neighbouring members peak at the same times, so a few go through the series together.
  constexpr Index kTogether = 256, kStretch = 32768;
  const Refinement::Task task{indices, excess, flanks, span, cuts, window, out};
  std::vector<Refinement> team(kTogether);
  for (Index position = 0; position < count;) {
    Index size = 0;
    for (; size < kTogether && position < count; ++size) {
      const Index member = members[position], first = position;
      while (position < count && members[position] == member) ++position;
      team[size].take(series, filters, member, first, position);
    }
    for (Index from = span.begin; from < span.end; from += kStretch)
      for (Index i = 0; i < size; ++i) team[i].advance(from + kStretch, task);
  }
}
